//! The download of a large Config, one excerpt at a time.
//!
//! Each excerpt proves itself against the signed header, so any peer can supply any part. The next
//! part is asked of the peer that gave the last. After a timeout it is asked of a random member, so
//! a slow or faulty source cannot hold the download up.

use std::sync::Arc;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{Config, Focus, LinkId, Recipient, ServiceSignature, Time, Width};

use crate::Io;
use crate::message::ConfigMessage;

/// How long the first peer gets to send a part. The time doubles with each unanswered question, up
/// to `STALLED_AFTER` times.
const NARROW_TIMEOUT: Duration = Duration::from_millis(300);
const WIDE_TIMEOUT: Duration = Duration::from_secs(1);
/// After this many unanswered questions in a row, a later Config may take the draft's place.
const STALLED_AFTER: u32 = 3;
/// A part that adds less than one in this many of the entries asked for is kept, but does not count
/// as an answer. Otherwise a liar could remain the source by sending a trickle.
const LEAST_PART: usize = 8;

/// A signed Config of which only some parts have arrived.
pub(crate) struct Draft {
    pub config: Arc<Config>,
    pub signature: ServiceSignature,
    /// How many parts have been added to the first.
    pub parts: usize,
    /// The gap that a client's call is waiting for.
    wanted: Option<Gap>,
    /// The link to ask next; `None` picks a random member.
    source: Option<LinkId>,
    expected_entries: usize,
    unanswered: u32,
    next_question: Time,
}

impl Draft {
    pub fn new(config: Arc<Config>, signature: ServiceSignature, source: LinkId) -> Self {
        Self {
            config,
            signature,
            parts: 0,
            wanted: None,
            source: Some(source),
            expected_entries: 0,
            unanswered: 0,
            next_question: Time::ZERO,
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.unanswered >= STALLED_AFTER
    }

    /// Asks for the part around `gap` next. The wish is forgotten when any part arrives, so the
    /// caller repeats it.
    pub fn want(&mut self, gap: Gap) {
        self.wanted = Some(gap);
    }

    /// Merges a verified part into the draft.
    pub fn add(&mut self, part: &Config, source: LinkId) {
        let Some(config) = self.config.with(part) else { return };
        let gain = config.body().held() - self.config.body().held();
        if gain == 0 {
            return;
        }
        (self.config, self.parts) = (Arc::new(config), self.parts + 1);
        (self.wanted, self.next_question) = (None, Time::ZERO);
        if gain >= self.expected_entries / LEAST_PART {
            (self.source, self.unanswered) = (Some(source), 0);
        }
    }

    /// Asks for the next part: a wide one if the whole Config is wanted, or else a narrow one
    /// around the wanted gap.
    pub fn advance(&mut self, wants_all: bool, io: &mut Io) {
        let focus = match (self.config.body().missing().filter(|_| wants_all), self.wanted) {
            (Some(wide), wanted) => Focus { path: wanted.map_or(wide.path, |gap| gap.0), ..wide },
            (None, Some(Gap(path))) => Focus::new(path, Width::Narrow),
            (None, None) => return,
        };
        let first = if focus.width == Width::Wide { WIDE_TIMEOUT } else { NARROW_TIMEOUT };
        let timeout = first * (1 << self.unanswered.min(STALLED_AFTER));
        if io.every(timeout, &mut self.next_question) {
            let anyone = || self.config.anyone(&mut *io.entropy).map(Into::into);
            let source = self.source.take().map(Recipient::Link).or_else(anyone);
            (self.unanswered, self.expected_entries) = (self.unanswered + 1, focus.width.entries());
            let epoch = self.config.epoch();
            io.broadcast(source, ConfigMessage::FetchPart { epoch, focus }.into());
        }
    }
}
