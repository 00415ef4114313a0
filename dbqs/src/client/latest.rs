//! Finds an object's latest version among a quorum's answers.

use rota_core::{PublicKey, Stamp};

use super::Context;
use crate::Record;
use crate::grace::{self, Answers, Testimony, Verdict};

#[derive(Default)]
pub(crate) struct Latest(Vec<(PublicKey, Testimony)>);

pub(super) struct Found {
    pub object: Record,
    pub supplier: PublicKey,
    pub is_everywhere: bool,
}

impl Latest {
    pub(super) fn add(&mut self, from: PublicKey, object: Option<Record>, horizon: Stamp) {
        self.0.push((from, Testimony { held: object, horizon }));
    }

    /// `None` until enough have answered. Versions are tried from the highest down, so a lower one has to
    /// prove itself only if all above it are forged or dead.
    pub(super) fn conclude(&mut self, context: Context) -> Option<Option<Found>> {
        let Context { key, group, checker, config, date, .. } = context;
        let version =
            |(_, testimony): &(_, Testimony)| testimony.held.as_ref().and_then(Record::version);
        let mut lowest_dead = None;
        while self.0.len() >= group.quorums().quorum() {
            let is_untried = |answer: &_| lowest_dead.is_none() || version(answer) < lowest_dead;
            let untried = self.0.iter().enumerate().filter(|(_, answer)| is_untried(answer));
            let Some((at, &(supplier, Testimony { held: Some(ref highest), .. }))) =
                untried.max_by_key(|(_, answer)| version(answer))
            else {
                return Some(None);
            };
            let Some(object) = checker.check(highest.clone(), config).filter(|it| it.key() == key)
            else {
                self.0.swap_remove(at);
                continue;
            };
            let object = object.into_record();
            let heard = self.0.iter().map(|(_, testimony)| testimony).collect();
            let answers = Answers { heard, quorums: group.quorums() };
            match grace::judge([&object].into_iter(), &[answers], (config, date)) {
                Verdict::Open => return None,
                // [S25] That says nothing of lower versions. A faulty writer can sign an old stamp for a
                // new epoch, and so make a dead version that outranks a live one.
                Verdict::Live(None) => lowest_dead = object.version(),
                Verdict::Live(Some(object)) => {
                    let is_everywhere = self.0.iter().all(|it| version(it) == object.version());
                    return Some(Some(Found { object, supplier, is_everywhere }));
                }
            }
        }
        None
    }
}
