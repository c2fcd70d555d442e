//! A value from which a field is read by name, borrowed or owned, and the numbers that it may become.

use crate::value::{Value, ValueRef};

#[derive(Clone, Copy)]
enum Held<'a> {
    Borrowed(ValueRef<'a>),
    /// An array or a map.
    Owned(&'a Value),
}

/// A value of a map, or an element of one of its arrays.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    held: Held<'a>,
    /// A packed record states its types. A plain map may come from JSON, which has only wide numbers.
    is_typed: bool,
}

impl<'a> Source<'a> {
    pub(super) fn borrowed(value: ValueRef<'a>, is_typed: bool) -> Self {
        Self { held: Held::Borrowed(value), is_typed }
    }

    pub(super) fn owned(value: &'a Value) -> Self {
        let held = ValueRef::of_scalar(value).map_or(Held::Owned(value), Held::Borrowed);
        Self { held, is_typed: false }
    }

    /// `None` for an owned array or map.
    #[inline]
    pub(super) fn value(self) -> Option<ValueRef<'a>> {
        match self.held {
            Held::Borrowed(value) => Some(value),
            Held::Owned(_) => None,
        }
    }

    /// Calls `visit` with each element, and its index, if this is an array. Gives how many there are.
    pub(super) fn each_element(
        self,
        mut visit: impl FnMut(usize, Self) -> Result<(), String>,
    ) -> Result<usize, String> {
        let mut count = 0;
        match self.held {
            Held::Borrowed(ValueRef::Array(items)) => {
                for item in items.iter() {
                    visit(count, Self::borrowed(item, self.is_typed))?;
                    count += 1;
                }
            }
            Held::Owned(Value::Array(items)) => {
                for item in items {
                    visit(count, Self::owned(item))?;
                    count += 1;
                }
            }
            _ => return Err(self.describe()),
        }
        Ok(count)
    }

    /// The number, if it is a 64-bit integer that may become another type.
    fn wide_integer(self) -> Option<i128> {
        if self.is_typed {
            return None;
        }
        match self.value()? {
            ValueRef::I64(number) => Some(number.into()),
            ValueRef::U64(number) => Some(number.into()),
            _ => None,
        }
    }

    pub(super) fn exact_integer<T: TryFrom<i128>>(self) -> Option<T> {
        T::try_from(self.wide_integer()?).ok()
    }

    pub(super) fn exact_f64(self) -> Option<f64> {
        if let Some(ValueRef::F64(number)) = self.value() {
            return (!self.is_typed).then_some(number);
        }
        let integer = self.wide_integer()?;
        let float = integer as f64;
        (float as i128 == integer).then_some(float)
    }

    pub(super) fn exact_f32(self) -> Option<f32> {
        let wide = self.exact_f64()?;
        let narrow = wide as f32;
        (f64::from(narrow) == wide || wide.is_nan()).then_some(narrow)
    }

    /// Its type, for an error. A number that could have become another type shows why it did not.
    pub(super) fn describe(self) -> String {
        match self.held {
            Held::Borrowed(ValueRef::I64(number)) if !self.is_typed => format!("i64 ({number})"),
            Held::Borrowed(ValueRef::U64(number)) if !self.is_typed => format!("u64 ({number})"),
            Held::Borrowed(ValueRef::F64(number)) if !self.is_typed => format!("f64 ({number:?})"),
            Held::Borrowed(value) => value.type_name().into(),
            Held::Owned(value) => value.type_name().into(),
        }
    }
}
