//! Calls that the Config may rule out: on a table that is not there, or in a mode that is off. None fails
//! before a lease has shown that the Config was the latest when the call began.

use std::sync::Arc;

use rota_core::{Config, Io};

use super::Client;
use crate::{Answer, Failure};

impl Client {
    pub(super) fn consult(&mut self, config: &Arc<Config>) {
        let mut is_waiting = false;
        let mut was_latest = |time| {
            let was_latest = self.subscriber.was_latest_at(time);
            is_waiting |= !was_latest;
            was_latest
        };
        let failures = self.dbqs.open(config, &mut was_latest).into_iter();
        let mut results: Vec<_> = failures.map(|(id, failure)| (id, Err(failure.into()))).collect();

        let mut gap = None;
        let off = self.modes.calls_while_off(config.settings()).into_iter();
        let policies = self
            .policies
            .iter()
            .filter(|(_, table)| config.policy(table).inspect_err(|&it| gap = Some(it)).is_ok());
        let answers = off
            .map(|id| (id, Err(Failure::Off)))
            .chain(policies.map(|(&id, _)| (id, Ok(Answer::Config(config.clone())))));
        results.extend(
            answers
                .filter(|(id, _)| self.calls.get(id).is_some_and(|&(began, _)| was_latest(began))),
        );

        results.into_iter().for_each(|(id, result)| self.finish(id, result));
        gap.inspect(|&gap| self.run_ms(|subscriber, _, io| subscriber.want(gap, io)));
        if is_waiting {
            self.run_ms(|subscriber, _, io| subscriber.advance(io));
        }
    }

    pub(super) fn advance_modes(&mut self, config: &Config) {
        let mut io = Io::new(&mut self.env);
        let ended = self.modes.advance(config, &mut io);
        let sent = io.into_outbox();
        self.transmit(sent, |message| message);
        for (id, result) in ended {
            self.finish(id, result);
        }
    }
}
