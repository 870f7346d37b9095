"""Many cell problems of one medium, shared among the ranks and resumable."""
