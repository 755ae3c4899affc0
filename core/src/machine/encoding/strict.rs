//! Decodes Protocol Buffers without dropping anything.
//!
//! prost skips a field that it does not know. A node would then ignore a guard in a command, or
//! erase a setting when it next writes the row. So whatever a node has stored or sent is decoded
//! here, and an unknown field is an error that names it.
//!
//! All such bytes were written by prost, which has only one encoding for a message. If the decoded
//! message would encode to the same length, nothing was skipped. That check is all that the common
//! case costs.

use bytes::Buf;
use prost::{
    Message,
    encoding::{WireType, decode_key, decode_varint},
};

use crate::machine::Damage;

/// Decodes `encoded`, unless it has a field that `M` lacks.
pub fn decode<M: Message + Default>(encoded: impl Buf + AsRef<[u8]> + Clone) -> Result<M, Damage> {
    let message = M::decode(encoded.clone())?;
    if message.encoded_len() == encoded.remaining() {
        return Ok(message);
    }
    if let Some(path) = first_lost_field(encoded.as_ref(), &message.encode_to_vec()) {
        let name = short_name::<M>();
        return Err(Damage::unknown(format!("field {path} of {name}")));
    }
    Ok(message)
}

/// The name of the type `M`, without its module.
fn short_name<M>() -> &'static str {
    let path = std::any::type_name::<M>();
    path.rsplit("::").next().unwrap_or(path)
}

/// One field of an encoded message.
struct EncodedField<'a> {
    number: u32,
    /// The contents of a string, of bytes or of a nested message. Empty for a number.
    contents: &'a [u8],
}

/// Takes the first field off `encoded`. Returns `None` at the end, or if the bytes are broken.
fn next_field<'a>(encoded: &mut &'a [u8]) -> Option<EncodedField<'a>> {
    let (number, wire_type) = decode_key(encoded).ok()?;
    let mut contents: &[u8] = &[];
    match wire_type {
        WireType::Varint => drop(decode_varint(encoded).ok()?),
        WireType::ThirtyTwoBit => drop(encoded.split_off(..4)?),
        WireType::SixtyFourBit => drop(encoded.split_off(..8)?),
        WireType::LengthDelimited => {
            let length = usize::try_from(decode_varint(encoded).ok()?).ok()?;
            contents = encoded.split_off(..length)?;
        }
        WireType::StartGroup | WireType::EndGroup => {}
    }
    Some(EncodedField { number, contents })
}

/// The fields of a message by their numbers. Those of one number stay in their order.
fn sorted_fields(mut encoded: &[u8]) -> Vec<EncodedField<'_>> {
    let mut fields: Vec<_> = std::iter::from_fn(|| next_field(&mut encoded)).collect();
    fields.sort_by_key(|field| field.number);
    fields
}

/// The numbers that lead to a field which `original` has and `kept` lacks, such as `3.1.9`.
fn first_lost_field(original: &[u8], kept: &[u8]) -> Option<String> {
    let mut kept = sorted_fields(kept).into_iter().peekable();
    for field in sorted_fields(original) {
        // Encoding adds the required fields that the original left out.
        while kept.next_if(|added| added.number < field.number).is_some() {}
        let Some(counterpart) = kept.next_if(|counterpart| counterpart.number == field.number)
        else {
            return Some(field.number.to_string());
        };
        if counterpart.contents.len() != field.contents.len()
            && let Some(path) = first_lost_field(field.contents, counterpart.contents)
        {
            return Some(format!("{}.{path}", field.number));
        }
    }
    None
}

/// Encodes `contents` as the field `number` of a message, as a later release might.
#[cfg(any(test, feature = "testing"))]
pub fn field(number: u32, contents: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    prost::encoding::bytes::encode(number, &contents.to_vec(), &mut encoded);
    encoded
}

#[cfg(test)]
mod tests {
    use tallystream_proto::{
        peer::{Command, Writes, command::Kind},
        v1::Write,
    };

    use super::*;

    #[test]
    fn an_unknown_field_is_named_at_any_depth() {
        let write = Write {
            subject: "a".into(),
            incr: "1".into(),
            ..Write::default()
        };
        let batch = Writes {
            writes: vec![write.clone(), write.clone()],
        };
        let command = Command {
            kind: Some(Kind::Publish(batch)),
            keeps_order: true,
            ..Command::default()
        };
        let encoded = command.encode_to_vec();
        assert_eq!(decode::<Command>(&encoded[..]).unwrap(), command);

        let later_write = [write.encode_to_vec(), field(77, b"limit")].concat();
        let later_batch = [field(1, &write.encode_to_vec()), field(1, &later_write)].concat();
        for (encoded, named) in [
            (field(3, &later_batch), "field 3.1.77 of Command"),
            (field(99, b""), "field 99 of"),
        ] {
            let error = decode::<Command>(&encoded[..]).unwrap_err();
            assert!(error.is_unknown(), "{error}");
            assert!(error.to_string().contains(named), "{error}");
        }
    }
}
