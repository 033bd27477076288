"""Writing among a user's files, without losing one. Every command writes through this package.

What stands under a name that is to be written decides what happens:

    an input of the run, or a folder        the command is refused, before its work starts
    a file of varmesh's, as it was written  it is replaced
    anything else, a link too               it is renamed to NAME.bak, and a note says so

That is judged again as each file is put in place, since files change during a long run.

    with OutputFolder(out, inputs, ["a.csv", "b.csv"]) as folder:    # locks, or refuses
        folder.write("a.csv", work())

    trace = OutputFile(path, inputs)                                 # refuses
    trace.write(work())
"""

from scenarios.outputs.writing import OutputFile, OutputFolder

__all__ = ["OutputFile", "OutputFolder"]
