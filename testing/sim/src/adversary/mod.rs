//! Nodes that have been taken over.
//!
//! An adversary stands between a node's own code and the network, with the node's key and disk. It
//! can hide, change, delay and invent messages in both directions, and otherwise lets the node go on
//! as a member in good standing.
//!
//! - `silence`: mute, slow, censor, withholder and twins, which say nothing false.
//! - `equivocator`, `usurper`: two blocks for one position, and attacks on the change of view. Both work
//!   in any consensus instance, a `venue`, and drive their `rivals` to a commit.
//! - `double_voter`, `framer`: one that leaves evidence against itself, and one that makes it up against others.
//! - `teaser`: blocks that are answered tentatively, and then lose.
//! - `outliner`: proposals that name their commands falsely.
//! - `hoarder`: keeps what was deleted, and denies what was written.
//! - `replies`: stale and forged answers.
//! - `claims`: the false evictor, the grinder, the false reporter and the restless member.
//! - `timekeeper`: false readings of items' clocks.
//! - `dealer`: bad dealings.
//! - `source`: poisoned handovers.
//! - `echo`: the replayer and the garbler.
//! - `proxy`: a relay's false middle.
//! - `attestor`: lies in attested storage.
//! - `colluder`: helps a client past its scopes or its revocation.
//! - `thief`: has stolen some of the authority's keys.
//! - `downgrader`: mixes cluster versions up.
//! - `former`: a member whose time is long past.

#[cfg(feature = "attested")]
mod attestor;
mod claims;
mod colluder;
mod dealer;
mod double_voter;
mod downgrader;
mod echo;
mod equivocator;
mod former;
mod framer;
mod hoarder;
mod outliner;
mod proxy;
mod replies;
mod rivals;
mod silence;
mod source;
mod teaser;
mod thief;
mod timekeeper;
mod usurper;
mod venue;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::{Config, Epoch, MemberId, PublicKey, SecretKey, Store, Time};
use rota_ms::{EpochMessage, Operation, Request};
use rota_node::Message;

#[cfg(feature = "attested")]
pub use self::attestor::FalseAttestor;
pub use self::colluder::Colluder;
pub use self::downgrader::Downgrader;
pub use self::former::FormerMember;
pub use self::proxy::FalseProxy;
pub use self::silence::Twin;
pub use self::thief::Thief;
pub(crate) use self::venue::Venue;
use crate::{Host, World};

pub trait Adversary {
    /// Returns what the node's own code gets to see.
    fn receive(&mut self, _from: Host, message: Message, _: &mut Act) -> Option<Message> {
        Some(message)
    }

    /// The node's own code wants to send this. Returns what is sent at once in its place.
    fn send(&mut self, _to: Host, message: Message, _: &mut Act) -> Option<Message> {
        Some(message)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Liar {
    Mute,
    Slow,
    Equivocator,
    Twins,
    Censor,
    Stale,
    Forger,
    FalseEvictor,
    FalseReporter,
    BadDealer,
    Withholder,
    PoisonedSource,
    Replayer,
    Garbler,
    Restless,
    Usurper,
    Hoarder,
    Grinder,
    Timekeeper,
    Teaser,
    FalseOutliner,
    DoubleVoter,
    Framer,
}

impl Liar {
    /// What its lies are counted as.
    pub fn deeds(self) -> &'static str {
        match self {
            Self::Mute => "messages muted",
            Self::Slow => "messages delayed",
            Self::Equivocator => "equivocations",
            Self::Twins => "messages of one twin",
            Self::Censor => "requests censored",
            Self::Stale => "stale replies",
            Self::Forger => "forged replies",
            Self::FalseEvictor => "false evictions",
            Self::FalseReporter => "false reports",
            Self::BadDealer => "bad dealings",
            Self::Withholder => "shares withheld",
            Self::PoisonedSource => "poisoned handovers",
            Self::Replayer => "replays",
            Self::Garbler => "garbled messages",
            Self::Restless => "false losses of a disk",
            Self::Usurper => "attacks on a change of view",
            Self::Hoarder => "hoarded and denied items",
            Self::Grinder => "false coins",
            Self::Teaser => "attacks on tentative replies",
            Self::Timekeeper => "false readings of a clock",
            Self::FalseOutliner => "false outlines",
            Self::DoubleVoter => "double votes",
            Self::Framer => "false accusations",
        }
    }

    pub fn take_over(self, host: Host, world: &mut World) {
        self.join_plot(host, world.rng.random(), world);
    }

    /// As [`Liar::take_over`]. Liars with one `salt` pick the same victims and the same sides.
    pub fn join_plot(self, host: Host, salt: u64, world: &mut World) {
        let adversary: Box<dyn Adversary> = match self {
            Self::Mute => Box::new(silence::Mute { salt }),
            Self::Slow => Box::new(silence::Slow),
            Self::Equivocator => Box::<equivocator::Equivocator>::default(),
            Self::Twins => {
                let sides = move |host, now: Time| {
                    let period = now.0.as_millis() as u64 / (300 + salt % 3000);
                    [Some(false), Some(true), None]
                        [rota_core::Digest::of("twins", &(salt, host, period)).0[0] as usize / 110]
                };
                return Twin::take_over(host, sides, world);
            }
            Self::Censor => Box::new(silence::Censor { salt }),
            Self::Stale => Box::<replies::Stale>::default(),
            Self::Forger => Box::new(replies::Forger),
            Self::FalseEvictor => Box::<claims::FalseEvictor>::default(),
            Self::FalseReporter => Box::<claims::FalseReporter>::default(),
            Self::BadDealer => Box::<dealer::BadDealer>::default(),
            Self::Withholder => Box::new(silence::Withholder),
            Self::PoisonedSource => Box::new(source::PoisonedSource),
            Self::Replayer => Box::<echo::Replayer>::default(),
            Self::Garbler => Box::new(echo::Garbler),
            Self::Restless => Box::<claims::Restless>::default(),
            Self::Usurper => Box::<usurper::Usurper>::default(),
            Self::Hoarder => Box::new(hoarder::Hoarder::new(salt)),
            Self::Teaser => Box::<teaser::Teaser>::default(),
            Self::Timekeeper => Box::<timekeeper::Timekeeper>::default(),
            Self::FalseOutliner => Box::<outliner::FalseOutliner>::default(),
            Self::Grinder => Box::<claims::Grinder>::default(),
            Self::DoubleVoter => Box::new(double_voter::DoubleVoter),
            Self::Framer => Box::<framer::Framer>::default(),
        };
        world.corrupt(host, self.deeds(), adversary);
    }
}

/// What an adversary has to hand for one message, and what it does besides passing that on.
pub struct Act<'a> {
    pub rng: &'a mut ChaCha8Rng,
    pub now: Time,
    pub me: MemberId,
    pub key: SecretKey,
    pub disk: Arc<dyn Store>,
    /// The node's own. Nothing is tampered with until it has one.
    pub config: Arc<Config>,
    /// That its frames bear.
    pub epoch: Epoch,
    pub(crate) host_of: &'a dyn Fn(PublicKey) -> Option<Host>,
    pub(crate) sent: Vec<(Host, Duration, Message)>,
    pub(crate) lies: usize,
}

impl Act<'_> {
    /// Counts a lie, and returns `result`.
    fn lie<T>(&mut self, result: T) -> T {
        self.lies += 1;
        result
    }

    pub fn send(&mut self, to: Host, message: Message) {
        self.send_after(Duration::ZERO, to, message);
    }

    fn send_after(&mut self, delay: Duration, to: Host, message: Message) {
        self.sent.push((to, delay, message));
    }

    fn broadcast(&mut self, to: impl IntoIterator<Item = PublicKey>, message: &Message) {
        for host in to.into_iter().filter_map(self.host_of) {
            self.send(host, message.clone());
        }
    }

    /// Signs a request, and sends it to the committee.
    fn submit(&mut self, operation: Operation) {
        let (config, epoch) = (self.config.clone(), self.config.epoch());
        let request = Request::sign(operation, &self.key, &config);
        let message = EpochMessage::Submit(Box::new(request.into_signed()));
        let message = Message::Ms(rota_ms::Message::InEpoch(epoch, message));
        self.broadcast(config.header().committee_keys(), &message);
    }

    /// Changes one bit, or adds a byte to nothing.
    fn spoil(&mut self, bytes: &mut Bytes) {
        let mut spoilt = if bytes.is_empty() { vec![0] } else { bytes.to_vec() };
        let at = self.rng.random_range(0..spoilt.len());
        spoilt[at] ^= 1 << self.rng.random_range(0..8);
        *bytes = spoilt.into();
    }
}

fn in_epoch(message: &mut Message) -> Option<&mut EpochMessage> {
    match message {
        Message::Ms(rota_ms::Message::InEpoch(_, message)) => Some(message),
        _ => None,
    }
}

fn in_group(message: &mut Message) -> Option<&mut rota_dbft::GroupMessage> {
    match message {
        Message::Dbft(message) => Some(&mut message.body),
        _ => None,
    }
}
