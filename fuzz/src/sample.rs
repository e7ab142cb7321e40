//! Random values of any type that can be decoded, so that seeds have every variant of a message
//! without a list of them to keep up.

use serde::de::value::{Error, MapDeserializer, SeqDeserializer, U32Deserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, IntoDeserializer, VariantAccess,
    Visitor,
};
use std::iter::{repeat_n, repeat_with};

type Names = &'static [&'static str];

/// The same values in every run.
pub fn samples<T: DeserializeOwned>(count: usize) -> Vec<T> {
    fastrand::seed(1);
    // A type may refuse what it is given, such as bytes of the wrong length.
    let tries = repeat_with(|| T::deserialize(Dice).ok()).take(100 * count);
    let samples: Vec<_> = tries.flatten().take(count).collect();
    assert_eq!(samples.len(), count, "{} refuses most samples", std::any::type_name::<T>());
    samples
}

#[derive(Clone, Copy)]
struct Dice;

macro_rules! give {
    ($($method:ident($($type:ty),*) => $visit:ident($($value:expr)?),)*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $type,)* visitor: V) -> Result<V::Value, Error> {
            visitor.$visit($($value)?)
        }
    )*};
}

fn bytes() -> Vec<u8> {
    vec![b'k'; fastrand::choice([0, 3, 16, 32]).unwrap()]
}

impl<'de> Deserializer<'de> for Dice {
    type Error = Error;

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char identifier ignored_any
    }

    give! {
        deserialize_any() => visit_u8(fastrand::u8(..60)),
        deserialize_bool() => visit_bool(fastrand::bool()),
        deserialize_str() => visit_str("7"),
        deserialize_string() => visit_str("7"),
        deserialize_bytes() => visit_byte_buf(bytes()),
        deserialize_byte_buf() => visit_byte_buf(bytes()),
        deserialize_unit() => visit_unit(),
        deserialize_unit_struct(&'static str) => visit_unit(),
        deserialize_newtype_struct(&'static str) => visit_newtype_struct(Dice),
        deserialize_seq() => visit_seq(SeqDeserializer::new(repeat_n(Dice, fastrand::usize(..3)))),
        deserialize_map() => visit_map(MapDeserializer::new(repeat_n((Dice, Dice), 1))),
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if fastrand::u8(..4) == 0 { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, to: V) -> Result<V::Value, Error> {
        to.visit_seq(SeqDeserializer::new(repeat_n(self, length)))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(Variant(fastrand::u32(..variants.len() as u32)))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl IntoDeserializer<'_> for Dice {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct Variant(u32);

impl<'de> EnumAccess<'de> for Variant {
    type Error = Error;
    type Variant = Dice;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Dice), Error> {
        Ok((seed.deserialize(U32Deserializer::<Error>::new(self.0))?, Dice))
    }
}

impl<'de> VariantAccess<'de> for Dice {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(fields.len(), visitor)
    }
}
