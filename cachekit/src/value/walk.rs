//! A serializer that reports a value's serde form as a flat stream of events.

use std::any::type_name;
use std::fmt;

use serde::Serialize;
use serde::ser;

use crate::stack::StackMark;
use crate::{Error, ErrorKind};

/// How many fields, items, variants, `Some`s and newtypes may lie one inside another. Cloning and
/// encoding are recursive too, and need more stack than a walk does.
const MAX_DEPTH: u32 = 512;

/// In a debug build, one level of a large enum can take over 10 kB. This is a quarter of what a
/// thread has by default.
const MOST_STACK_BYTES: usize = 512 << 10;

/// Most values end before this, and are spared the measuring.
const SHALLOW: u32 = 8;

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    Bool(bool),
    Integer {
        negative: bool,
        magnitude: u128,
        bytes: usize,
    },
    Float(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
    None,
    /// Followed by its content, as are `Newtype`, `Variant` and `Field`.
    Some,
    Unit,
    Newtype,
    Variant {
        of: &'static str,
        name: &'static str,
    },
    Field(&'static str),
    /// A field that `skip_serializing_if` left out.
    SkippedField(&'static str),
    /// The next text is the tag of an internally tagged enum.
    Tag,
    /// Starts an element of a tuple.
    Element,
    Open(Group),
    /// Starts an element of a list or set, or an entry of a map.
    Item,
    Close,
}

#[derive(Clone, Copy)]
pub(crate) enum Group {
    List,
    Set,
    Map,
    /// A struct with `flatten` in it, which serde presents as a map of unknown length.
    Flattened,
    /// With its name.
    Struct(&'static str),
    /// A tuple, or the fields of a variant.
    Fields,
}

pub(crate) trait Sink {
    fn take(&mut self, event: Event<'_>);
}

impl Sink for &mut dyn Sink {
    fn take(&mut self, event: Event<'_>) {
        (**self).take(event);
    }
}

#[inline]
fn is_hash_set(name: &str) -> bool {
    // The compiler settles this for the commonest list, which then needs no search.
    !name.starts_with("&alloc::vec::Vec<")
        && name.split('<').next().is_some_and(|path| path.ends_with("HashSet"))
}

pub(crate) fn walk(value: &(impl Serialize + ?Sized), sink: &mut impl Sink) -> Walked {
    value.serialize(&mut Walker { sink, depth: 0, start: StackMark::here() })
}

pub(crate) type Walked<T = ()> = Result<T, WalkError>;

#[derive(Debug)]
pub(crate) enum WalkError {
    /// The value's `Serialize` failed.
    Refused(String),
    TooDeep,
}

impl fmt::Display for WalkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(message) => f.write_str(message),
            Self::TooDeep => write!(
                f,
                "the value is nested more than {MAX_DEPTH} levels deep, or too deep for the stack"
            ),
        }
    }
}

impl From<WalkError> for Error {
    fn from(error: WalkError) -> Self {
        match error {
            WalkError::Refused(_) => Self::codec(error),
            WalkError::TooDeep => Self::new(ErrorKind::TooLarge, error),
        }
    }
}

impl std::error::Error for WalkError {}

impl ser::Error for WalkError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::Refused(message.to_string())
    }
}

struct Walker<'a, S> {
    sink: &'a mut S,
    depth: u32,
    start: StackMark,
}

impl<S: Sink> Walker<'_, S> {
    #[inline]
    fn emit(&mut self, event: Event<'_>) -> Walked {
        self.sink.take(event);
        Ok(())
    }

    #[inline]
    fn emit_before(&mut self, event: Event<'_>, content: &(impl Serialize + ?Sized)) -> Walked {
        self.sink.take(event);
        self.descend(content)
    }

    /// All recursion passes through here.
    #[inline]
    fn descend(&mut self, content: &(impl Serialize + ?Sized)) -> Walked {
        if self.depth > SHALLOW
            && (self.depth == MAX_DEPTH || self.start.bytes_used() > MOST_STACK_BYTES)
        {
            return Err(WalkError::TooDeep);
        }
        self.depth += 1;
        let walked = content.serialize(&mut *self);
        self.depth -= 1;
        walked
    }

    #[inline]
    fn open(&mut self, group: Group) -> Walked<&mut Self> {
        self.sink.take(Event::Open(group));
        Ok(self)
    }
}

macro_rules! integers {
    ($($signed:ident $signed_type:ty, $unsigned:ident $unsigned_type:ty;)*) => {$(
        fn $signed(self, value: $signed_type) -> Walked {
            let (magnitude, bytes) = (value.unsigned_abs().into(), size_of_val(&value));
            self.emit(Event::Integer { negative: value < 0, magnitude, bytes })
        }

        fn $unsigned(self, value: $unsigned_type) -> Walked {
            let (magnitude, bytes) = (value.into(), size_of_val(&value));
            self.emit(Event::Integer { negative: false, magnitude, bytes })
        }
    )*};
}

type Name = &'static str;

impl<S: Sink> ser::Serializer for &mut Walker<'_, S> {
    type Ok = ();
    type Error = WalkError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    integers! {
        serialize_i8 i8, serialize_u8 u8;
        serialize_i16 i16, serialize_u16 u16;
        serialize_i32 i32, serialize_u32 u32;
        serialize_i64 i64, serialize_u64 u64;
        serialize_i128 i128, serialize_u128 u128;
    }

    fn serialize_bool(self, value: bool) -> Walked {
        self.emit(Event::Bool(value))
    }

    fn serialize_f32(self, value: f32) -> Walked {
        self.emit(Event::Float(value.into()))
    }

    fn serialize_f64(self, value: f64) -> Walked {
        self.emit(Event::Float(value))
    }

    fn serialize_char(self, value: char) -> Walked {
        self.emit(Event::Text(value.encode_utf8(&mut [0; 4])))
    }

    fn serialize_str(self, value: &str) -> Walked {
        self.emit(Event::Text(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Walked {
        self.emit(Event::Bytes(value))
    }

    fn serialize_none(self) -> Walked {
        self.emit(Event::None)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Walked {
        self.emit_before(Event::Some, value)
    }

    fn serialize_unit(self) -> Walked {
        self.emit(Event::Unit)
    }

    fn serialize_unit_struct(self, _: Name) -> Walked {
        self.emit(Event::Unit)
    }

    fn serialize_unit_variant(self, of: Name, _: u32, name: Name) -> Walked {
        self.emit_before(Event::Variant { of, name }, &())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Walked {
        self.emit_before(Event::Newtype, value)
    }

    fn serialize_newtype_variant<T>(self, of: Name, _: u32, name: Name, value: &T) -> Walked
    where
        T: Serialize + ?Sized,
    {
        self.emit_before(Event::Variant { of, name }, value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Walked<Self> {
        self.open(Group::List)
    }

    // serde presents a set as a list; only the collection's name says that its order is random.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Walked {
        self.open(if is_hash_set(type_name::<I>()) { Group::Set } else { Group::List })?;
        items.into_iter().try_for_each(|item| self.emit_before(Event::Item, &item))?;
        self.emit(Event::Close)
    }

    fn serialize_tuple(self, _: usize) -> Walked<Self> {
        self.open(Group::Fields)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Walked<Self> {
        self.open(Group::Fields)
    }

    fn serialize_tuple_variant(self, of: Name, _: u32, name: Name, _: usize) -> Walked<Self> {
        self.emit(Event::Variant { of, name })?;
        self.open(Group::Fields)
    }

    fn serialize_map(self, length: Option<usize>) -> Walked<Self> {
        self.open(if length.is_some() { Group::Map } else { Group::Flattened })
    }

    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Walked {
        self.open(Group::Map)?;
        for (key, value) in entries {
            self.emit_before(Event::Item, &key)?;
            self.descend(&value)?;
        }
        self.emit(Event::Close)
    }

    fn serialize_struct(self, name: Name, _: usize) -> Walked<Self> {
        self.open(Group::Struct(name))
    }

    fn serialize_struct_variant(self, of: Name, _: u32, name: Name, _: usize) -> Walked<Self> {
        self.emit(Event::Variant { of, name })?;
        self.open(Group::Fields)
    }
}

macro_rules! compounds {
    ($($compound:ident { $($method:ident($($name:ident)?) $(after $event:expr)?;)+ } $(and $skip:ident)?),*) => {$(
        impl<S: Sink> ser::$compound for &mut Walker<'_, S> {
            type Ok = ();
            type Error = WalkError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Walked {
                $(self.emit($event)?;)?
                // Derived code passes a bare `str` for nothing but a variant's name.
                if type_name::<T>() == "str" {
                    self.emit(Event::Tag)?;
                }
                self.descend(value)
            })+

            $(fn $skip(&mut self, name: Name) -> Walked {
                self.emit(Event::SkippedField(name))
            })?

            fn end(self) -> Walked {
                self.emit(Event::Close)
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() after Event::Item; },
    SerializeTuple { serialize_element() after Event::Element; },
    SerializeTupleStruct { serialize_field() after Event::Element; },
    SerializeTupleVariant { serialize_field() after Event::Element; },
    SerializeMap { serialize_key() after Event::Item; serialize_value(); },
    SerializeStruct { serialize_field(name) after Event::Field(name); } and skip_field,
    SerializeStructVariant { serialize_field(name) after Event::Field(name); } and skip_field
}
