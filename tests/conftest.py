import os
from pathlib import Path

from hypothesis import settings

# No S3 client may look for credentials on the network.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Processes and Slurm jobs that tests start share this session's compiled kernels.
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path.home() / ".cache"))
