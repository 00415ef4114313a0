//! Where a steward keeps files: a directory, or an object of the Kubernetes API.

mod kubernetes;

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use rota_core::document::{self, Document};

pub use self::kubernetes::{Kind, Object};
use crate::failure::{Failure, Result};
use crate::files::{self, Access};

#[derive(Clone)]
pub enum Place {
    Directory(PathBuf),
    Kubernetes(Object),
}

impl FromStr for Place {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let (kind, name) = text.trim().split_once(':').unwrap_or_default();
        match kind.to_ascii_lowercase().as_str() {
            "secret" => Object::new(Kind::Secret, name).map(Self::Kubernetes),
            "configmap" => Object::new(Kind::ConfigMap, name).map(Self::Kubernetes),
            _ => Ok(Self::Directory(text.into())),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(f),
            Self::Kubernetes(object) => object.fmt(f),
        }
    }
}

impl Place {
    pub fn can_keep_secrets(&self) -> bool {
        !matches!(self, Self::Kubernetes(object) if object.kind == Kind::ConfigMap)
    }

    pub fn read<T: Document>(&self, name: &str) -> Result<Option<T>> {
        let bytes = match self {
            Self::Directory(dir) => {
                dir.join(name).exists().then(|| files::read_bytes(&dir.join(name))).transpose()?
            }
            Self::Kubernetes(object) => object.files()?.remove(name),
        };
        let invalid = |error| Failure::bad_input(format!("{name} in {self} {error}"));
        bytes.map(|bytes| document::parse(&bytes).map_err(invalid)).transpose()
    }

    /// Only a public file replaces one that is there.
    pub fn write<T: Document>(&self, name: &str, document: &T, access: Access) -> Result {
        match self {
            Self::Directory(dir) => files::create_dir(dir)
                .and_then(|()| files::write(&dir.join(name), document, access)),
            Self::Kubernetes(object) => {
                object.write(name, &document::render(document), matches!(access, Access::Public))
            }
        }
    }

    /// Replaces a secret file, for a caller that has kept its key in the new one.
    pub fn replace_secret<T: Document>(&self, name: &str, document: &T) -> Result {
        let text = document::render(document);
        match self {
            Self::Directory(dir) => files::replace(&dir.join(name), &text, Access::Secret),
            Self::Kubernetes(object) => object.write(name, &text, true),
        }
    }
}
