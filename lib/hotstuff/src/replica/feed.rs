//! Passing certified blocks on to a follower that the leader leaves out.
//!
//! A quorum votes without that follower, so the others see nothing wrong. But a client that needs a
//! quorum of replies waits for it whenever the leader withholds its own, and block sync serves it
//! only twice in a view timeout.

use rota_core::{PublicKey, Time};

use super::{Io, Replica};
use crate::types::Progress;

#[derive(Clone, Debug)]
pub(super) struct Feed {
    until: Time,
    /// What the follower has been sent, or can fetch by block sync.
    sent: Progress,
}

impl Replica {
    /// Sends the member `peer` each block that is certified from now on, with its QC, up to `until`.
    pub fn feed(&mut self, peer: PublicKey, until: Time) {
        let sent = self.feeds.remove(&peer).map_or_else(|| self.progress(), |feed| feed.sent);
        self.feeds.insert(peer, Feed { until, sent });
    }

    pub(super) fn run_feeds(&mut self, io: &mut Io) {
        let mut feeds = std::mem::take(&mut self.feeds);
        feeds.retain(|_, feed| io.now < feed.until);
        let high = self.safety.high();
        for (&peer, Feed { sent, .. }) in &mut feeds {
            if high.position > sent.high.position
                && let Some(height) = self.tree.height_of(high.block)
            {
                self.send_missing(peer, sent, io);
                *sent = Progress { height, ..self.progress() };
            }
        }
        self.feeds = feeds;
    }
}
