import signal

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and so do its children. The tests that send one would then wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
