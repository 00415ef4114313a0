//! The rows of the registers.

use rota_core::KEEPERS;
use rota_node::modes::registers::{Message, Register, Value};

use super::{Expect, NAMES, OUT_OF_SCOPE, Probe, Trespasser, of_nodes, wrap};

impl Trespasser<'_> {
    /// A probe for each name.
    fn to_keepers(
        &self,
        expect: impl Fn(&str) -> Expect,
        message: impl Fn(u64, &str) -> Message,
    ) -> Vec<Probe<Message>> {
        let keepers = || self.config.header().keepers.iter().map(|keeper| keeper.id.key).collect();
        let names =
            NAMES.map(|name| self.probe("registers", (KEEPERS, keepers()), expect(name), name));
        wrap(names.into(), |id, _, name| message(id, name))
    }

    pub(super) fn registers(&self) -> Vec<Probe<rota_node::Message>> {
        let (writer, value) = (self.me(), || Value { stamp: self.date, bytes: "was here".into() });
        let register = |name: &str| Register::new(writer, name);
        let messages = rows! { Message:
            Message::Read { .. } => self.to_keepers(|_| OUT_OF_SCOPE, |id, name| Message::Read { id, register: register(name) }),
            Message::Write { .. } => self.to_keepers(|_| OUT_OF_SCOPE, |id, name| Message::Write { id, register: register(name), value: value() }),
            Message::ReadNamed { .. } => self.to_keepers(|name| self.takes("read", "register", Some(name)), |id, name| Message::ReadNamed { id, writer, name: name.into() }),
            Message::WriteNamed { .. } => self.to_keepers(|name| self.takes("write", "register", Some(name)), |id, name| Message::WriteNamed { id, name: name.into(), value: value() }),
            Message::Written { .. } | Message::Values { .. } | Message::Echo { .. } | Message::Cured { .. } => of_nodes(),
        };
        wrap(messages, |_, _, message| rota_node::Message::Registers(message))
    }
}
