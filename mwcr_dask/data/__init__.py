"""Files and formulas to one immutable, cluster-sorted design."""
