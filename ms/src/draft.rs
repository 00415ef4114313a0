//! A signed Config of which only parts are here. The others are fetched one at a time, from whoever
//! gave the last for as long as it keeps up.

use std::sync::Arc;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{Config, Focus, LinkId, Recipient, ServiceSignature, Time, Width};

use crate::Io;
use crate::message::ConfigMessage;

/// How long the first peer gets for a narrow part and for a wide one. It doubles with each further one.
const TIMEOUT: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(1)];
/// After so many questions in a row without an answer, a later Config may take its place.
const STALLED_AFTER: u32 = 3;
/// Less than this part of what was asked for is taken, but does not count as an answer.
const LEAST_PART: usize = 8;

pub(crate) struct Draft {
    pub config: Arc<Config>,
    pub signature: ServiceSignature,
    /// How many have been added to the first.
    pub parts: usize,
    wanted: Option<Gap>,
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

    /// It is forgotten with the next part that comes.
    pub fn want(&mut self, gap: Gap) {
        self.wanted = Some(gap);
    }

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

    pub fn advance(&mut self, wants_all: bool, io: &mut Io) {
        let focus = match (self.config.body().missing().filter(|_| wants_all), self.wanted) {
            (Some(wide), wanted) => Focus { path: wanted.map_or(wide.path, |gap| gap.0), ..wide },
            (None, Some(Gap(path))) => Focus::new(path, Width::Narrow),
            (None, None) => return,
        };
        let timeout = TIMEOUT[usize::from(focus.width == Width::Wide)]
            * (1 << self.unanswered.min(STALLED_AFTER));
        if io.every(timeout, &mut self.next_question) {
            let anyone = || self.config.anyone(&mut *io.entropy).map(Into::into);
            let source = self.source.take().map(Recipient::Link).or_else(anyone);
            (self.unanswered, self.expected_entries) = (self.unanswered + 1, focus.width.entries());
            let epoch = self.config.epoch();
            io.broadcast(source, ConfigMessage::FetchPart { epoch, focus }.into());
        }
    }
}
