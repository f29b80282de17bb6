//! ringhaul moves files between machines that cannot reach each other, through relay hubs.
