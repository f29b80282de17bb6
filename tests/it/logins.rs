//! A login is good at one hub of one tree, and only the holder of a key gets in.
