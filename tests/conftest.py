import os

from hypothesis import settings

# No S3 client may look for credentials on the network.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
