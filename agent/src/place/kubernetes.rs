//! Keeps files in one Secret or ConfigMap. The object exists already, so the pod's role needs only
//! `get` and `patch`, and only for that name.

use std::collections::BTreeMap;
use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::failure::{Failure, Result};
use crate::kubernetes::{self, Resource};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Secret,
    ConfigMap,
}

#[derive(Clone)]
pub struct Object {
    pub kind: Kind,
    name: String,
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the {:?} {}", self.kind, self.name)
    }
}

impl Object {
    pub fn new(kind: Kind, name: &str) -> std::result::Result<Self, &'static str> {
        Ok(Self { kind, name: kubernetes::parse_name(name)? })
    }

    fn resource(&self) -> Resource {
        let kind = if self.kind == Kind::Secret { "secrets" } else { "configmaps" };
        Resource::core(format!("{kind}/{}", self.name))
    }

    /// Every file in the object, by its name.
    pub fn files(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        let decode = |(file, text): (&String, &Value)| {
            let text = text.as_str().unwrap_or_default();
            let bytes = match self.kind {
                Kind::Secret => STANDARD
                    .decode(text)
                    .map_err(|_| Failure::bad_input(format!("{file} in {self} is not base64")))?,
                Kind::ConfigMap => text.into(),
            };
            Ok((file.clone(), bytes))
        };
        self.resource().get()?["data"].as_object().into_iter().flatten().map(decode).collect()
    }

    /// The patch fails if the object has changed since it was looked at.
    pub fn write(&self, file: &str, text: &str, may_replace: bool) -> Result {
        let object = self.resource().get()?;
        if !may_replace && !object["data"][file].is_null() {
            return Err(Failure::Unavailable(format!(
                "another steward has just written {file} in {self}"
            )));
        }
        let text = if self.kind == Kind::Secret { STANDARD.encode(text) } else { text.into() };
        let metadata = json!({ "resourceVersion": object["metadata"]["resourceVersion"] });
        self.resource().patch(&json!({ "metadata": metadata, "data": { file: text } }))
    }
}
