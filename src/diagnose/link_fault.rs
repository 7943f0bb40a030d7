//! Decides whether a link loses frames.

/// A loss counts only if it is this many standard deviations above that of the control frames. A
/// healthy link does that by chance once in three million tests.
const STANDARD_DEVIATIONS: usize = 5;

/// The loss on one direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkFault {
    pub sent: usize,
    pub lost: usize,
}

impl LinkFault {
    /// Compares the loss of `sent` frames over a link with the loss of as many control frames,
    /// which were injected straight into the far switch. Returns `None` if the link is not to
    /// blame.
    pub fn judge(sent: usize, lost: usize, controls_lost: usize) -> Option<LinkFault> {
        let is_faulty = if lost == sent {
            2 * controls_lost <= sent
        } else {
            // On a healthy link, each lost frame is as likely to be a control frame as not. The
            // difference between the two losses then has a variance equal to their sum.
            let excess = lost.saturating_sub(controls_lost);
            let variance = (lost + controls_lost).max(1);
            excess.pow(2) >= STANDARD_DEVIATIONS.pow(2) * variance
        };
        is_faulty.then_some(LinkFault { sent, lost })
    }

    pub fn is_down(self) -> bool {
        self.lost == self.sent
    }

    pub(super) fn loses_most_frames(self) -> bool {
        2 * self.lost > self.sent
    }
}
