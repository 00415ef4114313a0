//! What happens to a frame between two hosts. Frames overtake each other freely.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{Address, PublicKey, Recipient, fixtures};
use rota_node::{Envelope, Transmit};

use super::{Event, Host, World};

#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// Most frames take up to this long.
    pub delay: Duration,
    /// The share of frames that take up to a hundred times as long.
    pub stragglers: f64,
    pub loss: f64,
    pub duplicates: f64,
    /// A sync takes up to this long.
    pub sync: Duration,
}

impl Default for Weather {
    fn default() -> Self {
        let delay = Duration::from_millis(2);
        Self { delay, stragglers: 0.0, loss: 0.0, duplicates: 0.0, sync: delay }
    }
}

type Filter = Box<dyn FnMut(Host, Host, &Envelope) -> bool>;

#[derive(Default)]
pub(super) struct Network {
    pub weather: Weather,
    /// One side of a partition.
    pub side: BTreeSet<Host>,
    pub filter: Option<Filter>,
    by_key: BTreeMap<PublicKey, Host>,
    by_address: BTreeMap<Address, Host>,
}

impl Network {
    pub fn register(&mut self, host: Host) {
        self.by_key.insert(fixtures::member(host).key, host);
        self.by_address.insert(fixtures::address(host), host);
    }

    pub fn host_of(&self, key: PublicKey) -> Option<Host> {
        self.by_key.get(&key).copied()
    }

    fn resolve(&self, recipient: &Recipient) -> Option<Host> {
        match recipient {
            // The sender has no address for it.
            Recipient::Member(_) => None,
            Recipient::Node(_, address) | Recipient::Seed(address) => {
                self.by_address.get(address).copied()
            }
            Recipient::Link(link) => Some(link.0 as Host),
        }
    }

    fn passes(&mut self, from: Host, to: Host, frame: &[u8]) -> bool {
        self.side.contains(&from) == self.side.contains(&to)
            && self.filter.as_mut().is_none_or(|filter| {
                Envelope::decode(frame).is_ok_and(|envelope| filter(from, to, &envelope))
            })
    }
}

impl World {
    pub(super) fn transmit(&mut self, from: Host, Transmit { to, frame, .. }: Transmit) {
        if frame.len() > MAX_FRAME_BYTES {
            self.violation = Some(format!("host {from} sent a frame of {} bytes", frame.len()));
        }
        let weather = self.network.weather;
        for recipient in &to {
            let Some(to) = self.network.resolve(recipient) else { continue };
            if !self.network.passes(from, to, &frame) || self.rng.random_bool(weather.loss) {
                continue;
            }
            for _ in 0..=u8::from(self.rng.random_bool(weather.duplicates)) {
                let longest =
                    weather.delay * if self.rng.random_bool(weather.stragglers) { 100 } else { 1 };
                let delay = self.rng.random_range(longest / 10..=longest);
                self.schedule(to, delay, Event::Frame { from, frame: frame.clone() });
            }
        }
    }
}
