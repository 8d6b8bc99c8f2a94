"""What the command's exit status means."""

DONE = 0
NOT_VERIFIED = 1
BAD_INPUT = 2
CUT_OFF = 3
SIGNALLED = 128

HELP = """\
exit codes:
  0         done, also if check found the model singular
  1         verify found a fault
  2         bad option, input or output path, or not enough memory
  3         not converged, as after --max-iter; the result is valid, and is printed and saved;
            or check left something undecided
  130, 143  Ctrl-C, SIGTERM; the best result so far is printed and saved
"""
