//! Calls for the evidence against a suspended member.

use std::task::Poll;

use rota_core::{Config, Io};

use super::Client;
use crate::{Answer, Message};

impl Client {
    /// `config` is under lease. No call begins before the lease has shown that the Config was the
    /// latest when it was made, or a member that has just been suspended would pass for innocent.
    pub(super) fn advance_inquiries(&mut self, config: &Config) {
        let Some(signed) =
            self.inquiries.keys().next().and_then(|_| self.subscriber.signed_header())
        else {
            return;
        };
        let (mut io, mut ended) = (Io::new(&mut self.env), Vec::new());
        for (&id, inquiry) in &mut self.inquiries {
            if !self.calls.get(&id).is_some_and(|&(began, _)| self.subscriber.was_latest_at(began))
            {
                self.subscriber.advance(&mut io);
            } else if let Poll::Ready(file) = inquiry.advance(config, &signed, &mut io) {
                ended.push((id, file));
            }
        }
        let sent = io.into_outbox();
        self.transmit(sent, Message::Ms);
        for (id, file) in ended {
            self.finish(id, Ok(Answer::Evidence(file)));
        }
    }
}
