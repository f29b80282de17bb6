//! Limits fall on the one who misbehaves.
