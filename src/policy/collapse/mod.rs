//! One fetch for all the clients that ask for an entry.
