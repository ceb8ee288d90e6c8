"""The Service Specification Language of Simons and Lefticaru."""
