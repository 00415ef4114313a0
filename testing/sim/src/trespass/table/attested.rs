//! The rows of attested storage.

use rota_core::Attestors;
use rota_dbqs::{ObjectName, Want};
use rota_node::Message;
use rota_node::modes::attested::{self, Body, Order, SignRequest, Switch};

use super::{Expect, FOR_ADMINS, NAMES, OUT_OF_SCOPE, Probe, Trespasser, of_nodes, oracle, wrap};

fn open(name: &str) -> ObjectName {
    ObjectName::open(name.into()).expect("the name is short")
}

impl Trespasser<'_> {
    fn attestors(&self) -> &Attestors {
        self.config.header().attestors.as_deref().expect("attested storage is on")
    }

    /// An order that is served costs a threshold signature, so it goes to just enough delegates for one to be honest.
    fn to_attestors<T>(&self, expect: Expect, body: T) -> Probe<T> {
        let group = self.attestors().group();
        let count = if expect == Expect::Served {
            self.config.settings().group().witnesses()
        } else {
            usize::MAX
        };
        self.probe("attested", (group.id, group.keys().take(count).collect()), expect, body)
    }

    fn orders(&self) -> Vec<Probe<Body>> {
        let each = |access, order: &dyn Fn(ObjectName) -> Order| {
            Vec::from(NAMES.map(|name| {
                self.to_attestors(self.takes(access, "attested", Some(name)), order(open(name)))
            }))
        };
        let orders = rows! { Order:
            Order::Read(_) => Vec::from(NAMES.map(|name| self.to_attestors(OUT_OF_SCOPE, Order::Read(open(name).key())))),
            Order::ReadNamed(_) => each("read", &Order::ReadNamed),
            Order::Write(_) => [self.author, self.owner].map(|writer| each("write", &|name| Order::Write(self.version(writer, name)))).concat(),
            Order::State => vec![self.to_attestors(self.takes("read", "attested", None), Order::State)],
            Order::Degrade(_) => vec![self.to_attestors(FOR_ADMINS, Order::Degrade(None))],
        };
        let salt = |number: u64| u128::from(number).to_le_bytes();
        let mut probes = wrap(orders, |number, _, order| Body::Order { salt: salt(number), order });
        for Probe { tag: (_, number), .. } in &mut probes {
            *number = oracle::attested_nonce(self.me(), salt(*number)).prefix();
        }
        probes
    }

    pub(super) fn attested(&self) -> Vec<Probe<Message>> {
        let ignored = |body| vec![self.to_attestors(Expect::Silence, body)];
        let (key, nonce, group) =
            (open("other").key(), self.config.digest(), self.attestors().group().id);
        let record = self.version(self.author, open("other"));
        let sign_request =
            Box::new(SignRequest::Switch(Switch { period: self.attestors().period }, None));
        let read = rota_dbqs::Request { id: 1, group, action: rota_dbqs::Action::Read(key) };
        let storage = [
            rota_dbqs::Message::Requests(vec![read]),
            rota_dbqs::Message::Pull { id: 1, group, source: group, want: Want::Record(key) },
        ];
        let bodies = rows! { Body:
            Body::Order { .. } => self.orders(),
            Body::Ask { .. } => ignored(Body::Ask { nonce, key, known: None }),
            Body::Store { .. } => ignored(Body::Store { nonce, record, certificate: None, is_write_back: true }),
            Body::Sign { .. } => ignored(Body::Sign { nonce, sign_request }),
            Body::Storage(_) => storage.map(|it| ignored(Body::Storage(Box::new(it)))).concat(),
            Body::Answer(_) | Body::Refused { .. } | Body::Vote(..) | Body::Partial { .. } | Body::Switched => of_nodes(),
        };
        wrap(bodies, |_, group, body| {
            Message::Attested(Box::new(attested::Message { birth: group.birth, token: None, body }))
        })
    }
}
