//! A large cluster on paper, whose Configs are signed by a key that is all here.

use std::collections::BTreeMap;

use rota_core::{
    Body, Config, Env, Epoch, Genesis, Header, Hello, Incarnation, Io, LinkId, Peer, Role,
    Settings, SignedHeader, codec, fixtures,
};
use rota_ms::{ConfigMessage, Content, Message, Subscriber, Update};
use rota_threshold::Polynomial;

pub struct Paper {
    pub genesis: Genesis,
    key: Polynomial,
}

impl Default for Paper {
    fn default() -> Self {
        let genesis = fixtures::genesis(4, Settings::default(), 0);
        let key =
            Polynomial::random(None, genesis.settings.committee(), &mut *fixtures::env(0).entropy);
        Self { genesis, key }
    }
}

impl Paper {
    /// The founders' body, with so many members in all.
    pub fn body(&self, members: usize) -> Body {
        let mut body = self.genesis.config().body().clone();
        (4..members).for_each(|n| self.admit(&mut body, n));
        body
    }

    pub fn admit(&self, body: &mut Body, n: usize) {
        body.ring.admit(
            &fixtures::admission(&self.genesis, n),
            Incarnation([0; 16]),
            Epoch(10_000),
        );
    }

    pub fn sign(&self, epoch: u64, body: Body) -> SignedHeader {
        let mut header = Header { epoch: Epoch(epoch), ..self.genesis.config().header().clone() };
        header.sharing.public = self.key.commit();
        let config = Config::assemble(header, body);
        let partial = |seat| (seat, rota_threshold::sign(&self.key.point(seat), config.digest()));
        let partials: BTreeMap<_, _> = (0..3).map(partial).collect();
        let signature = rota_threshold::combine(&self.key.commit(), config.digest(), &partials);
        SignedHeader { header: config.header().clone(), signature: signature.unwrap() }
    }

    pub fn whole(&self, epoch: u64, body: &Body) -> Message {
        let content = Content::LabelledExcerpt(body.clone().into(), body.labels());
        let signed = self.sign(epoch, body.clone());
        ConfigMessage::Update(Box::new(Update { signed, content })).into()
    }

    /// Host `n`, which has a reader's credential and this many seeds.
    pub fn party(&self, n: usize, seeds: usize) -> Party {
        let (cluster, key) = (self.genesis.cluster(), fixtures::member(n).key);
        let certificate = Some(fixtures::credential(&self.genesis, n, Role::Reader).into_signed());
        let seeds = (0..seeds).map(fixtures::address).collect();
        Party {
            subscriber: Subscriber::new(cluster, key, Some(self.key.commit().0[0]), seeds),
            peer: Peer::new(LinkId(n as u64), key, Hello { cluster, certificate }, cluster),
            env: fixtures::env(n as u64),
        }
    }
}

pub struct Party {
    pub subscriber: Subscriber,
    pub peer: Peer,
    pub env: Env,
}

impl Party {
    /// Returns what it says about Configs, once for each recipient.
    pub fn run(&mut self, step: impl FnOnce(&mut Subscriber, &mut Io<Message>)) -> Vec<Message> {
        let mut io = Io::new(&mut self.env);
        step(&mut self.subscriber, &mut io);
        let sent = io.into_outbox().into_iter().filter(|sent| sent.message.is_about_configs());
        let sent = sent.flat_map(|sent| vec![sent.message; sent.to.len()]).collect();
        while let Some(job) = self.subscriber.poll_job() {
            self.subscriber.handle_done(job.run());
        }
        sent
    }

    pub fn hear(&mut self, from: &Peer, message: Message) -> Vec<Message> {
        self.run(|subscriber, io| subscriber.handle(from, message, io))
    }

    /// `server` answers for everyone. Returns the size of each answer.
    pub fn ask(
        &mut self,
        server: &mut Self,
        step: impl FnOnce(&mut Subscriber, &mut Io<Message>),
    ) -> Vec<usize> {
        let questions = self.run(step).into_iter();
        let answers: Vec<_> =
            questions.flat_map(|question| server.hear(&self.peer, question)).collect();
        let take = |answer| {
            let frame = codec::pack(&answer);
            self.hear(&server.peer, codec::unpack(&frame).unwrap());
            frame.len()
        };
        answers.into_iter().map(take).collect()
    }
}
