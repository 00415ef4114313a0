//! Attested storage: values that come with a receipt, which anyone can check from the service key alone.
//! The setting `f_attested` turns it on.

use bytes::Bytes;
use rota_core::document::{self, Document};
use rota_core::{ServiceKey, codec};
use rota_dbqs::ObjectName;
use rota_node::modes::attested::{self, Call as Order, MAX_REASON_BYTES};
use rota_node::{Answer, Call, Failure};
use serde::{Deserialize, Serialize};

use crate::{Client, Error, MAX_OBJECT_BYTES};

/// The cluster's attested storage. Every writer may write every name, of up to 1,024 bytes.
#[derive(Clone, Debug)]
pub struct Attested(Client);

/// How many liars the group tolerates at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// Half of `f_attested`.
    Masking,
    /// All of `f_attested`, with slower writes.
    Dissemination,
}

/// The group's word that a name once had a value, or had none. It does not say when.
#[derive(Clone, Debug)]
pub struct Receipt {
    name: ObjectName,
    proof: Box<attested::Receipt>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ReceiptFile {
    name: String,
    /// In hexadecimal, with the value.
    proof: String,
}

impl Document for ReceiptFile {
    const KIND: &'static str = "receipt";
}

impl Client {
    /// Its calls fail with [`Error::Off`] unless it has been turned on.
    pub fn attested(&self) -> Attested {
        Attested(self.clone())
    }
}

fn named(name: &str) -> Result<ObjectName, Error> {
    ObjectName::open(name.into()).map_err(Error::invalid)
}

impl Attested {
    /// The latest value, with its receipt.
    pub async fn get(&self, name: &str) -> Result<Receipt, Error> {
        let name = named(name)?;
        Ok(Receipt { proof: self.call(Order::Get(name.clone()), 0).await?, name })
    }

    /// Replaces the value with one of up to 1 MiB.
    pub async fn put(&self, name: &str, value: impl Into<Bytes>) -> Result<(), Error> {
        let value = value.into();
        let bytes = value.len();
        if bytes > MAX_OBJECT_BYTES {
            return Err(Error::invalid(
                "the value is too large: attested storage takes at most 1 MiB (1048576 \
                 bytes); store it as a blob, and attest its id",
            ));
        }
        self.call(Order::Put(named(name)?, value), bytes).await.map(drop)
    }

    /// As the group attests it.
    pub async fn state(&self) -> Result<State, Error> {
        Ok(match self.call(Order::State, 0).await?.answer.attestation.state {
            attested::State::Masking => State::Masking,
            attested::State::Dissemination => State::Dissemination,
        })
    }

    /// Switches to [`State::Dissemination`] until the next round of proactive recovery. It takes the
    /// admin role. The reason, of up to 1,024 bytes, goes into the log of the member that is asked.
    pub async fn degrade(&self, reason: &str) -> Result<(), Error> {
        if !(1..=MAX_REASON_BYTES).contains(&reason.len()) {
            return Err(Error::invalid(format!("a reason has from 1 to {MAX_REASON_BYTES} bytes")));
        }
        self.call(Order::Degrade(reason.into()), 0).await.map(drop)
    }

    async fn call(&self, order: Order, bytes: usize) -> Result<Box<attested::Receipt>, Error> {
        match self.0.try_call(Call::Attested(order), bytes.max(256 << 10)).await? {
            Ok(Answer::Receipt(receipt)) => Ok(receipt),
            Ok(_) => unreachable!("an attested call has a receipt"),
            Err(Failure::Off) => Err(Error::Off(
                "attested storage is off; the authority turns it on with \
                 f_attested=2, which takes 7 members"
                    .into(),
            )),
            Err(failure) => Err(Error::from_failure(failure)),
        }
    }
}

impl Receipt {
    /// Reads what [`Receipt::to_text`] made, and checks it against a cluster's service key, in hexadecimal.
    /// It needs no cluster, and fails with [`Error::NotGenuine`] for anything but a receipt of that cluster's.
    pub fn verify(text: &[u8], service_key: &str) -> Result<Self, Error> {
        let key: ServiceKey = service_key.parse().map_err(|error| {
            Error::invalid(format!("not a service key: {error}, as `rota status --json` has"))
        })?;
        let ReceiptFile { name, proof } =
            document::parse(text).map_err(|error| Error::NotGenuine(error.to_string()))?;
        let read = || {
            let bytes = hex::decode(proof.trim()).ok()?;
            let proof: Box<attested::Receipt> = codec::unpack(&bytes).ok()?;
            (codec::pack(&proof) == bytes).then_some(Self { name: named(&name).ok()?, proof })
        };
        let altered = || Error::NotGenuine("has been altered, or is of another cluster".into());
        read().filter(|receipt| receipt.proof.is_genuine(&receipt.name, &key)).ok_or_else(altered)
    }

    /// For a file.
    pub fn to_text(&self) -> String {
        document::render(&ReceiptFile {
            name: self.name().into(),
            proof: hex::encode(codec::pack(&self.proof)),
        })
    }

    /// What was read.
    pub fn name(&self) -> &str {
        self.name.name()
    }

    /// `None` if it had never been written.
    pub fn value(&self) -> Option<&Bytes> {
        self.proof.answer.value.as_ref()
    }
}
