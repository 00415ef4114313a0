//! Objects: small mutable values, signed by their writers and linearizable.

use bytes::Bytes;
use rota_dbqs::{Call, ObjectName};

use crate::{Client, Error, PublicKey};

/// The size of the largest value: 1 MiB.
pub const MAX_OBJECT_BYTES: usize = rota_dbqs::MAX_VALUE_BYTES;

/// Identifies an object: a name, together with the keys that may write it. The same name with other
/// writers is another object. Every client of the cluster may read it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object(pub(crate) ObjectName);

impl Object {
    /// A name has up to 1,024 bytes. There are up to 64 writers, whose order does not matter.
    pub fn new(name: &str, writers: impl IntoIterator<Item = PublicKey>) -> Result<Self, Error> {
        let writers = writers.into_iter().map(|writer| writer.0).collect();
        ObjectName::new(name.into(), writers).map(Self).map_err(Error::invalid)
    }
}

impl Client {
    /// The object of this name whose one writer is this client.
    pub fn object(&self, name: &str) -> Result<Object, Error> {
        Object::new(name, [self.public_key()])
    }

    /// The latest value; `None` if there never was one or it has been deleted.
    pub async fn get_object(&self, object: &Object) -> Result<Option<Bytes>, Error> {
        self.storage(Call::GetObject(object.0.key()), 0).await
    }

    /// Replaces the value with one of up to [`MAX_OBJECT_BYTES`].
    pub async fn put_object(&self, object: &Object, value: impl Into<Bytes>) -> Result<(), Error> {
        let value = value.into();
        if value.len() > MAX_OBJECT_BYTES {
            return Err(Error::invalid(
                "the value is too large: an object holds at most 1 MiB (1048576 bytes); \
                 store it as a blob",
            ));
        }
        self.write(object, Some(value)).await
    }

    /// Succeeds whether or not there was a value.
    pub async fn delete_object(&self, object: &Object) -> Result<(), Error> {
        self.write(object, None).await
    }

    async fn write(&self, Object(name): &Object, value: Option<Bytes>) -> Result<(), Error> {
        if !name.has_writer(self.public_key().0) {
            return Err(Error::Refused(
                "this profile's key is not one of the object's writers".into(),
            ));
        }
        let bytes = value.as_ref().map_or(0, Bytes::len);
        self.storage(Call::PutObject(name.clone(), value), bytes).await.map(drop)
    }
}
