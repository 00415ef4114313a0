//! Objects: small mutable values, signed by their writers and linearizable.

use bytes::Bytes;
use rota_dbqs::{Call, ObjectName};

use crate::error::fixed;
use crate::{Client, Error, PublicKey};

/// The size of the largest value: 1 MiB.
pub const MAX_OBJECT_BYTES: usize = rota_dbqs::MAX_VALUE_BYTES;

/// Identifies an object: a name, together with the keys that may write it. The same name with other
/// writers is another object. Every client may read it, within its scopes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object(pub(crate) ObjectName);

impl Object {
    /// The object with this name and these writers. A name has up to 1,024 bytes. There are
    /// up to 64 writers, whose order does not matter.
    pub fn new(name: &str, writers: impl IntoIterator<Item = PublicKey>) -> Result<Self, Error> {
        let writers = writers.into_iter().map(|writer| writer.0).collect();
        ObjectName::new(name.into(), writers).map(Self).map_err(Error::invalid)
    }
}

/// How a call to [`Objects`] names an object. It is made from a `&str` or an [`&Object`](Object).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum ObjectRef<'a> {
    /// The object of this name whose one writer is the calling client.
    Own(&'a str),
    /// An object with any writers.
    Any(&'a Object),
}

impl<'a> From<&'a str> for ObjectRef<'a> {
    fn from(name: &'a str) -> Self {
        Self::Own(name)
    }
}

impl<'a> From<&'a String> for ObjectRef<'a> {
    fn from(name: &'a String) -> Self {
        Self::Own(name)
    }
}

impl<'a> From<&'a Object> for ObjectRef<'a> {
    fn from(object: &'a Object) -> Self {
        Self::Any(object)
    }
}

/// A handle on the cluster's objects. Each object is an atomic register on a Byzantine quorum system,
/// so calls are linearizable without consensus.
///
/// A call takes an [`Object`], or just a name for an object that only this client writes.
#[derive(Clone, Debug)]
pub struct Objects(Client);

impl Client {
    /// The handle on the cluster's objects.
    pub fn objects(&self) -> Objects {
        Objects(self.clone())
    }
}

impl Objects {
    /// The object of this name whose one writer is this client.
    pub fn own(&self, name: &str) -> Result<Object, Error> {
        Object::new(name, [self.0.public_key()])
    }

    /// The object's latest value; `None` if there never was one or it has been deleted.
    pub async fn get<'a>(&self, object: impl Into<ObjectRef<'a>>) -> Result<Option<Bytes>, Error> {
        self.0.storage(Call::GetObject(self.resolve(object.into())?), 0).await
    }

    /// Replaces the object's value with one of up to [`MAX_OBJECT_BYTES`].
    pub async fn put<'a>(
        &self,
        object: impl Into<ObjectRef<'a>>,
        value: impl Into<Bytes>,
    ) -> Result<(), Error> {
        let value = value.into();
        if value.len() > MAX_OBJECT_BYTES {
            return Err(Error::invalid(fixed::OBJECT_TOO_LARGE));
        }
        self.write(object.into(), Some(value)).await
    }

    /// Deletes the object's value, and succeeds whether or not there was one.
    pub async fn delete<'a>(&self, object: impl Into<ObjectRef<'a>>) -> Result<(), Error> {
        self.write(object.into(), None).await
    }

    /// The addresses of the object's replicas.
    pub async fn locate<'a>(&self, object: impl Into<ObjectRef<'a>>) -> Result<Vec<String>, Error> {
        self.0.locate(self.resolve(object.into())?.key()).await
    }

    fn resolve(&self, object: ObjectRef) -> Result<ObjectName, Error> {
        match object {
            ObjectRef::Own(name) => self.own(name).map(|object| object.0),
            ObjectRef::Any(object) => Ok(object.0.clone()),
        }
    }

    async fn write(&self, object: ObjectRef<'_>, value: Option<Bytes>) -> Result<(), Error> {
        let name = self.resolve(object)?;
        if !name.has_writer(self.0.public_key().0) {
            return Err(Error::Refused(fixed::NOT_AN_OBJECT_WRITER.into()));
        }
        let bytes = value.as_ref().map_or(0, Bytes::len);
        self.0.storage(Call::PutObject(name, value), bytes).await.map(drop)
    }
}
