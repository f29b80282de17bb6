//! Real disks: folders that move, team folders, and sources that mislead.
