//! One caller, which writes to names of its own and knows what each of them may read as.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_client::kv::Keys;
use rota_client::{Client, Error};

pub const KEYSPACE: &str = "power";
pub const TABLE: &str = "power";
const COLUMN: &str = "value";
/// A writer goes round so many names. Overwriting them frees packs and files, which are then reused.
const NAMES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Key,
    Object,
    Row,
    Blob,
}

/// `None` is a name that is deleted, or was never written.
type Value = Option<Bytes>;

#[derive(Default)]
struct Expected {
    acknowledged: Value,
    /// Writes that a cut has left unanswered. Each may take effect once, at any later time.
    unanswered: Vec<Value>,
}

pub struct Writer {
    pub kind: Kind,
    id: usize,
    sizes: Range<usize>,
    rng: ChaCha8Rng,
    writes: usize,
    names: BTreeMap<String, Expected>,
}

impl Writer {
    pub fn new(kind: Kind, id: usize, sizes: Range<usize>, seed: u64) -> Self {
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self { kind, id, sizes, rng, writes: 0, names: BTreeMap::new() }
    }

    /// Makes one write, and returns its size. It may be cancelled, which leaves the write unanswered.
    pub async fn write(&mut self, client: &Client) -> Result<usize, Error> {
        let mut bytes = vec![0; self.rng.random_range(self.sizes.clone())];
        self.rng.fill_bytes(&mut bytes);
        let bytes = Bytes::from(bytes);
        if self.kind == Kind::Blob {
            let id = client.blobs().put(&bytes[..]).await?;
            self.names.entry(id.to_string()).or_default().acknowledged = Some(bytes.clone());
            return Ok(bytes.len());
        }
        let name = format!("{}/{}", self.id, self.writes % NAMES);
        let value = self.rng.random_ratio(9, 10).then_some(bytes);
        self.writes += 1;
        let expected = self.names.entry(name.clone()).or_default();
        expected.unanswered.push(value.clone());
        put(client, self.kind, &name, value).await?;
        expected.acknowledged = expected.unanswered.pop().unwrap();
        Ok(expected.acknowledged.as_ref().map_or(0, Bytes::len))
    }

    /// Panics unless each name has its last acknowledged value, or an unanswered one.
    pub async fn read_back(&mut self, client: &Client) {
        for (name, Expected { acknowledged, unanswered }) in &mut self.names {
            let what = format!("{:?} {name}", self.kind);
            let found = get(client, self.kind, name).await;
            let found = found.unwrap_or_else(|error| panic!("{what} cannot be read: {error}"));
            if found != *acknowledged {
                let Some(landed) = unanswered.iter().position(|value| *value == found) else {
                    let [found, lost] =
                        [&found, acknowledged].map(|it| it.as_ref().map(Bytes::len));
                    panic!(
                        "an acknowledged write is lost: {what} has {found:?} bytes for {lost:?}"
                    );
                };
                // It has been read, so it must last as if it had been acknowledged.
                *acknowledged = unanswered.remove(landed);
            }
        }
    }
}

async fn put(client: &Client, kind: Kind, name: &str, value: Value) -> Result<(), Error> {
    match (kind, value) {
        (Kind::Key, Some(value)) => client.keyspace(KEYSPACE).put(name, value).await.map(drop),
        (Kind::Key, None) => client.keyspace(KEYSPACE).delete(Keys::one(name)).await.map(drop),
        (Kind::Object, Some(value)) => client.objects().put(name, value).await,
        (Kind::Object, None) => client.objects().delete(name).await,
        (Kind::Row, Some(value)) => client.table(TABLE).put(name, [(COLUMN, value)]).await,
        (Kind::Row, None) => client.table(TABLE).delete(name).await,
        (Kind::Blob, _) => unreachable!("a blob is named by its contents"),
    }
}

async fn get(client: &Client, kind: Kind, name: &str) -> Result<Value, Error> {
    Ok(match kind {
        Kind::Key => client.keyspace(KEYSPACE).get(name).await?.map(|entry| entry.value),
        Kind::Object => client.objects().get(name).await?,
        Kind::Row => client.table(TABLE).get(name).await?.remove(COLUMN),
        Kind::Blob => {
            let Some(mut blob) = client.blobs().get(name.parse().unwrap()).await? else {
                return Ok(None);
            };
            let mut bytes = Vec::new();
            while let Some(chunk) = blob.next().await? {
                bytes.extend_from_slice(&chunk);
            }
            Some(bytes.into())
        }
    })
}
