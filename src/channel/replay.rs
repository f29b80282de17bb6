//! Which packet numbers have been taken.
//!
//! A response overtakes any amount of queued data, so a window of fixed width would refuse honest
//! packets. The numbers that are still missing are kept instead, as ranges.

use std::collections::VecDeque;
use std::ops::Range;

/// Beyond this, the oldest missing numbers count as taken.
const MAX_GAPS: usize = 1024;

#[derive(Debug, Default)]
pub struct ReplayWindow {
    /// One more than the highest number taken.
    next: u64,
    /// In order.
    gaps: VecDeque<Range<u64>>,
}

impl ReplayWindow {
    /// Takes `number`, unless it has been taken before.
    pub fn take(&mut self, number: u64) -> bool {
        let Some(after) = number.checked_add(1) else { return false };
        if number >= self.next {
            self.insert(self.gaps.len(), self.next..number);
            self.next = after;
        } else {
            let index = self.gaps.partition_point(|gap| gap.end <= number);
            let Some(gap) = self.gaps.get(index).filter(|gap| gap.contains(&number)).cloned()
            else {
                return false;
            };
            self.gaps.remove(index);
            self.insert(index, after..gap.end);
            self.insert(index, gap.start..number);
        }
        self.gaps.drain(..self.gaps.len().saturating_sub(MAX_GAPS));
        true
    }

    fn insert(&mut self, index: usize, gap: Range<u64>) {
        if !gap.is_empty() {
            self.gaps.insert(index, gap);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeds::fixed())]

        #[test]
        fn each_number_is_taken_exactly_once_in_any_order(numbers in vec(0_u64..60, 0..150)) {
            let (mut window, mut seen) = (ReplayWindow::default(), HashSet::new());
            for number in numbers {
                prop_assert_eq!(window.take(number), seen.insert(number));
            }
        }
    }

    #[test]
    fn only_the_oldest_gaps_are_given_up() {
        let mut window = ReplayWindow::default();
        assert!((0..=MAX_GAPS as u64).all(|it| window.take(2 * it + 1)));
        assert_eq!([0, 2, 2, u64::MAX].map(|it| window.take(it)), [false, true, false, false]);
    }
}
