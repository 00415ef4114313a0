//! Finds an object's latest version among a quorum's answers.

use rota_core::{PublicKey, Stamp};

use super::Context;
use crate::Item;
use crate::grace::{self, Testimony, Verdict};

#[derive(Default)]
pub(crate) struct Latest(Vec<(PublicKey, Testimony)>);

pub(super) struct Found {
    pub object: Item,
    pub supplier: PublicKey,
    pub is_everywhere: bool,
}

impl Latest {
    pub(super) fn add(&mut self, from: PublicKey, object: Option<Item>, horizon: Stamp) {
        self.0.push((from, Testimony { held: object, horizon }));
    }

    /// `None` until enough have answered. Only the highest version has to prove itself, since only
    /// members with nothing give their horizons, and those deny the lower ones too.
    pub(super) fn conclude(&mut self, context: Context) -> Option<Option<Found>> {
        let Context { key, group, checker, config, date, .. } = context;
        let version =
            |(_, testimony): &(_, Testimony)| testimony.held.as_ref().and_then(Item::version);
        let (object, supplier) = loop {
            let answers =
                self.0.iter().enumerate().filter(|_| self.0.len() >= group.quorums().quorum());
            let (at, (from, highest)) = answers.max_by_key(|(_, answer)| version(answer))?;
            let Some(object) = highest.held.clone() else { return Some(None) };
            match checker.check(object, config).filter(|object| object.key() == key) {
                Some(object) => break (object.into_item(), *from),
                None => drop(self.0.swap_remove(at)),
            }
        };
        let is_everywhere = self.0.iter().all(|answer| version(answer) == object.version());
        let heard = self.0.iter().map(|(_, testimony)| testimony);
        match grace::judge([&object].into_iter(), heard, group.quorums(), (config, date)) {
            Verdict::Open => None,
            Verdict::Live(live) => {
                Some(live.map(|object| Found { object, supplier, is_everywhere }))
            }
        }
    }
}
