//! Messages as JSON, in the dialect of etcd's grpc-gateway: bytes in base64, 64-bit numbers as text, and
//! fields at their defaults left out. As there, input may have unknown fields, and names in camel case.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use prost_reflect::{
    DynamicMessage, EnumValueDescriptor, FieldDescriptor, Kind, MessageDescriptor, Value,
};
use serde_json::{Map, Value as Json};

/// Ten times what a transaction may hold. It bounds the memory that a request of tiny elements can take.
const MAX_LIST: usize = 1280;

/// A name without its underscores and its case, so that `range_end` and `rangeEnd` are one.
fn letters(name: &str) -> impl Iterator<Item = u8> + '_ {
    name.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase())
}

/// etcd's name for a field. The compiler gives every field without a `json_name` its own name in camel case.
fn field_name(field: &FieldDescriptor) -> &str {
    let (own, json) = (field.name(), field.json_name());
    let mut words = own.split('_');
    let first = words.next().unwrap_or_default().to_owned();
    let camel = words.fold(first, |name, word| name + &word[..1].to_uppercase() + &word[1..]);
    if json == camel { own } else { json }
}

/// etcd's name for an enum's value: `ASCEND` for `SORT_ORDER_ASCEND`.
fn value_name(value: &EnumValueDescriptor) -> &str {
    let words = value.parent_enum().name().matches(char::is_uppercase).count();
    value.name().splitn(words + 1, '_').last().unwrap_or_default()
}

/// The parser has bounded the depth. An error names the field, and quotes no value.
pub fn message(json: &Json, descriptor: &MessageDescriptor) -> Result<DynamicMessage, String> {
    let mut message = DynamicMessage::new(descriptor.clone());
    let members = json.as_object().ok_or("expected a JSON object")?;
    for field in descriptor.fields() {
        let name = field_name(&field);
        let given = members.iter().rev().find(|(key, _)| letters(key).eq(letters(name)));
        let value = match (given.map(|(_, json)| json), field.is_list()) {
            (None | Some(Json::Null), _) => continue,
            (Some(Json::Array(all)), true) if all.len() > MAX_LIST => {
                Err(format!("has more than {MAX_LIST} elements"))
            }
            (Some(Json::Array(all)), true) => all
                .iter()
                .map(|one| value(one, &field.kind()))
                .collect::<Result<_, _>>()
                .map(Value::List),
            (Some(_), true) => Err("expected an array".into()),
            (Some(one), false) => value(one, &field.kind()),
        };
        message.set_field(&field, value.map_err(|cause| format!("{name}: {cause}"))?);
    }
    Ok(message)
}

fn value(json: &Json, kind: &Kind) -> Result<Value, String> {
    fn number<T: std::str::FromStr>(json: &Json) -> Option<T> {
        match json {
            Json::Number(number) => number.to_string().parse().ok(),
            json => json.as_str()?.parse().ok(),
        }
    }
    let (value, expected) = match kind {
        Kind::Message(descriptor) => return message(json, descriptor).map(Value::Message),
        Kind::Bool => (json.as_bool().map(Value::Bool), "true or false"),
        Kind::Int64 => (number(json).map(Value::I64), "a whole number of 64 bits"),
        Kind::Uint64 => (number(json).map(Value::U64), "a whole number of 64 bits, not negative"),
        Kind::String => (json.as_str().map(|text| Value::String(text.into())), "a string"),
        Kind::Bytes => {
            let text = json.as_str().map(|text| text.replace(['\r', '\n', '='], ""));
            let bytes = text.and_then(|text| {
                STANDARD_NO_PAD.decode(&text).or_else(|_| URL_SAFE_NO_PAD.decode(&text)).ok()
            });
            (bytes.map(|bytes| Value::Bytes(bytes.into())), "bytes in base64")
        }
        Kind::Enum(values) => {
            let named = values.values().find(|value| json.as_str() == Some(value_name(value)));
            let number = named.map(|value| value.number()).or_else(|| number(json));
            (number.map(Value::EnumNumber), "the name or the number of one of its values")
        }
        _ => (None, "nothing"),
    };
    value.ok_or_else(|| format!("expected {expected}"))
}

pub fn json(message: &DynamicMessage) -> Json {
    let members = message
        .fields()
        .map(|(field, value)| (field_name(&field).to_owned(), json_of(value, &field.kind())));
    Json::Object(members.collect::<Map<_, _>>())
}

fn json_of(value: &Value, kind: &Kind) -> Json {
    match value {
        Value::Message(message) => json(message),
        Value::List(all) => all.iter().map(|one| json_of(one, kind)).collect(),
        Value::Bool(value) => (*value).into(),
        Value::I64(number) => number.to_string().into(),
        Value::U64(number) => number.to_string().into(),
        Value::I32(number) => (*number).into(),
        Value::U32(number) => (*number).into(),
        Value::String(text) => text.as_str().into(),
        Value::Bytes(bytes) => STANDARD.encode(bytes).into(),
        Value::EnumNumber(number) => {
            let value = kind.as_enum().and_then(|values| values.get_value(*number));
            value.map_or((*number).into(), |value| value_name(&value).into())
        }
        Value::F32(_) | Value::F64(_) | Value::Map(_) => {
            unreachable!("no message of etcd's has one")
        }
    }
}
