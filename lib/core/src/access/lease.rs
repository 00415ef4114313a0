//! The token that stands for a lease.

/// \[S16\] Shows that the node holds a lease during the current step, so its Config is recent.
///
/// A node that has been cut off may hold a Config whose groups have long since ended, and whose members
/// have been taken over. So whatever believes those members, or takes a write on that Config's word, needs
/// this token. The node asks the membership service for it in each step, and nobody keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leased(());

impl Leased {
    /// For the membership service alone, which has just found its lease to be running.
    pub fn vouched_by_membership() -> Self {
        Self(())
    }
}
