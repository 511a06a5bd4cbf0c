"""What the release promised still holds. `compat-tests/released` starts these tests.

Nothing here lists the promises: each test asks the released programs, and then today's.
"""
