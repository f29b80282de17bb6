//! `hub.uring_features`: the parts of io_uring that a hub's cores can do without.

use std::fmt;
use std::str::FromStr;

use super::values;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct UringFeatures {
    pub defer_taskrun: bool,
    pub multishot_poll: bool,
    /// With provided buffers.
    pub multishot_recv: bool,
}

impl UringFeatures {
    fn by_name(&mut self) -> [(&'static str, &mut bool); 3] {
        let Self { defer_taskrun, multishot_poll, multishot_recv } = self;
        [
            ("defer_taskrun", defer_taskrun),
            ("multishot_poll", multishot_poll),
            ("multishot_recv", multishot_recv),
        ]
    }
}

impl FromStr for UringFeatures {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut features = Self::default();
        for name in values::list(text).into_iter().filter(|name| name != "none") {
            let known = features.by_name().into_iter().find(|(known, _)| *known == name);
            let expected =
                "expected none, or some of defer_taskrun, multishot_poll and multishot_recv";
            *known.ok_or(expected)?.1 = true;
        }
        Ok(features)
    }
}

impl fmt::Display for UringFeatures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut copy = *self;
        let names = copy.by_name().into_iter().filter(|(_, on)| **on).map(|(name, _)| name);
        match Vec::from_iter(names).join(",") {
            names if names.is_empty() => f.write_str("none"),
            names => f.write_str(&names),
        }
    }
}
