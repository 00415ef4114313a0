//! Finds an object's latest version among a quorum's answers.

use rota_core::{Config, Digest, PublicKey, Quorums, Stamp};

use crate::Item;
use crate::grace::{self, Testimony, Verdict};
use crate::item::Checker;

struct Answer {
    from: PublicKey,
    object: Option<Item>,
    horizon: Stamp,
}

#[derive(Default)]
pub(crate) struct Latest(Vec<Answer>);

pub(super) struct Found {
    pub object: Item,
    pub supplier: PublicKey,
    pub is_everywhere: bool,
}

impl Latest {
    pub(super) fn add(&mut self, from: PublicKey, object: Option<Item>, horizon: Stamp) {
        self.0.push(Answer { from, object, horizon });
    }

    /// `None` until enough have answered. Only the highest version has to prove itself.
    pub(super) fn conclude(
        &mut self,
        key: Digest,
        quorums: Quorums,
        checker: &mut Checker,
        config: &Config,
    ) -> Option<Option<Found>> {
        let version = |answer: &Answer| answer.object.as_ref().and_then(Item::version);
        let (object, supplier) = loop {
            let answers = self.0.iter().enumerate().filter(|_| self.0.len() >= quorums.quorum());
            let (at, highest) = answers.max_by_key(|(_, answer)| version(answer))?;
            let Some(object) = highest.object.clone() else { return Some(None) };
            match checker.check(object, config).filter(|object| object.key() == key) {
                Some(object) => break (object.into_item(), highest.from),
                None => drop(self.0.swap_remove(at)),
            }
        };
        let is_everywhere = self.0.iter().all(|answer| version(answer) == object.version());
        let heard: Vec<_> =
            self.0.iter().map(|it| Testimony::new(it.horizon, it.object.as_ref())).collect();
        match grace::judge(
            Some(object),
            &heard.iter().collect::<Vec<_>>(),
            quorums,
            grace::NONE_IS_YOUNG,
        ) {
            Verdict::Open => None,
            Verdict::Live(live) => {
                Some(live.map(|object| Found { object, supplier, is_everywhere }))
            }
        }
    }
}
