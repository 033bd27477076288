"""OpenDSS scripts. The library runs them in a child process, and hands back plain records."""
