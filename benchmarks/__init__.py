"""`make bench`. Each module's `measure(repeats)` returns Markdown for docs/performance.md."""
