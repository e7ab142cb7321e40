//! Refuses the floats that JSON cannot hold. serde_json writes NaN and the infinities as `null`,
//! which reads back as another value, or not at all.

use crate::{Error, Result};
use serde::ser::{self, Serialize};
use std::fmt::{self, Display};

/// Fails if `value`, of which `json` was made, has such a float, and names its field.
pub(crate) fn check<T: Serialize + ?Sized>(value: &T, json: &[u8]) -> Result<()> {
    let may_have_one = size_of_val(value) > 0 && json.windows(4).any(|word| word == b"null");
    if may_have_one && let Err(Stop(Some((number, path)))) = value.serialize(Search::default()) {
        let path = path.trim_start_matches('.');
        let place = if path.is_empty() { String::new() } else { format!(", at `{path}`") };
        let message = format!("{number} cannot be written as JSON{place}");
        return Err(Error::with_code("invalid_value", message));
    }
    Ok(())
}

/// The float that was found and the path to it, or none if the value's own code gave up.
#[derive(Debug)]
struct Stop(Option<(f64, String)>);

impl Display for Stop {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the search has stopped")
    }
}

impl std::error::Error for Stop {}

impl ser::Error for Stop {
    fn custom<T: Display>(_: T) -> Self {
        Self(None)
    }
}

/// A serializer that writes nothing.
#[derive(Default)]
struct Search {
    /// How many items of a list have been searched.
    count: usize,
}

/// Searches one part of a value. `step` leads from the value to that part.
fn search<T: Serialize + ?Sized>(part: &T, step: impl FnOnce() -> String) -> Result<(), Stop> {
    let found = part.serialize(Search::default());
    found.map_err(|Stop(found)| Stop(found.map(|(number, path)| (number, step() + &path))))
}

macro_rules! accept {
    ($($method:ident($($parameter:ty),*) -> $result:ty;)*) => {$(
        fn $method(self, $(_: $parameter),*) -> Result<$result, Stop> {
            Ok(Default::default())
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for Search {
    type Ok = ();
    type Error = Stop;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    accept! {
        serialize_bool(bool) -> ();
        serialize_i8(i8) -> ();
        serialize_i16(i16) -> ();
        serialize_i32(i32) -> ();
        serialize_i64(i64) -> ();
        serialize_i128(i128) -> ();
        serialize_u8(u8) -> ();
        serialize_u16(u16) -> ();
        serialize_u32(u32) -> ();
        serialize_u64(u64) -> ();
        serialize_u128(u128) -> ();
        serialize_char(char) -> ();
        serialize_str(&str) -> ();
        serialize_bytes(&[u8]) -> ();
        serialize_none() -> ();
        serialize_unit() -> ();
        serialize_unit_struct(Name) -> ();
        serialize_unit_variant(Name, u32, Name) -> ();
        serialize_seq(Option<usize>) -> Self;
        serialize_tuple(usize) -> Self;
        serialize_tuple_struct(Name, usize) -> Self;
        serialize_tuple_variant(Name, u32, Name, usize) -> Self;
        serialize_map(Option<usize>) -> Self;
        serialize_struct(Name, usize) -> Self;
        serialize_struct_variant(Name, u32, Name, usize) -> Self;
    }

    fn serialize_f32(self, number: f32) -> Result<(), Stop> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<(), Stop> {
        if number.is_finite() { Ok(()) } else { Err(Stop(Some((number, String::new())))) }
    }

    fn serialize_some<T: Serialize + ?Sized>(self, inner: &T) -> Result<(), Stop> {
        inner.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        inner: &T,
    ) -> Result<(), Stop> {
        inner.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        variant: Name,
        inner: &T,
    ) -> Result<(), Stop> {
        search(inner, || format!(".{variant}"))
    }

    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<(), Stop> {
        Ok(())
    }
}

/// Implements one of serde's traits for the parts of a compound value.
macro_rules! compound {
    ($kind:ident { $($methods:tt)* }) => {
        impl ser::$kind for Search {
            type Ok = ();
            type Error = Stop;

            $($methods)*

            fn end(self) -> Result<(), Stop> {
                Ok(())
            }
        }
    };
    ($kind:ident, items by $method:ident) => {
        compound!($kind {
            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Stop> {
                self.count += 1;
                search(item, || format!("[{}]", self.count - 1))
            }
        });
    };
    ($kind:ident, fields) => {
        compound!($kind {
            fn serialize_field<T>(&mut self, name: Name, field: &T) -> Result<(), Stop>
            where
                T: Serialize + ?Sized,
            {
                search(field, || format!(".{name}"))
            }
        });
    };
}

compound!(SerializeSeq, items by serialize_element);
compound!(SerializeTuple, items by serialize_element);
compound!(SerializeTupleStruct, items by serialize_field);
compound!(SerializeTupleVariant, items by serialize_field);
compound!(SerializeStruct, fields);
compound!(SerializeStructVariant, fields);
compound!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, _: &T) -> Result<(), Stop> {
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
        search(value, || "[..]".into())
    }

    fn serialize_entry<K, V>(&mut self, key: &K, value: &V) -> Result<(), Stop>
    where
        K: Serialize + ?Sized,
        V: Serialize + ?Sized,
    {
        search(value, || format!("[{}]", serde_json::to_string(key).unwrap_or_default()))
    }
});
