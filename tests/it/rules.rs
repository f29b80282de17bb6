//! Who may do what with a shared folder.
