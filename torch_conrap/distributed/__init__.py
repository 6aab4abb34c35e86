"""Problems whose entries are split over the ranks of a process group."""
