"""The container images. `deploy/trials/images` builds them and runs these tests."""
