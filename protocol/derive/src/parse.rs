//! Reads a struct's fields and their attributes, and refuses what cannot be a record.

use syn::ext::IdentExt;
use syn::{Attribute, Data, DeriveInput, Error, Fields, GenericParam, Ident, LitStr, Result, Type};

const NEEDS_NAMED_FIELDS: &str = "`Record` can be derived only for a struct with named fields";

pub struct Field<'a> {
    /// The key in the map.
    pub name: String,
    pub ident: &'a Ident,
    pub ty: &'a Type,
}

/// The fields, in ascending order of name.
pub fn fields(input: &DeriveInput) -> Result<Vec<Field<'_>>> {
    let Data::Struct(data) = &input.data else {
        return Err(Error::new_spanned(&input.ident, NEEDS_NAMED_FIELDS));
    };
    let Fields::Named(named) = &data.fields else {
        return Err(Error::new_spanned(&input.ident, NEEDS_NAMED_FIELDS));
    };
    if let Some(attribute) = input.attrs.iter().find(|attribute| is_ours(attribute)) {
        return Err(Error::new_spanned(attribute, "`#[record(...)]` belongs on a field"));
    }
    for parameter in &input.generics.params {
        // A type's shape is kept in a static, which all instances of a generic type would share.
        if !matches!(parameter, GenericParam::Lifetime(_)) {
            let message = "a record may have lifetimes, but no type or const parameters";
            return Err(Error::new_spanned(parameter, message));
        }
    }

    let mut fields = named.named.iter().map(field).collect::<Result<Vec<_>>>()?;
    fields.sort_by(|left, right| left.name.cmp(&right.name));
    for pair in fields.windows(2) {
        if pair[0].name == pair[1].name {
            let message = format!("two fields of this record are named `{}`", pair[1].name);
            return Err(Error::new_spanned(pair[1].ident, message));
        }
    }
    Ok(fields)
}

fn is_ours(attribute: &Attribute) -> bool {
    attribute.path().is_ident("record")
}

fn field(field: &syn::Field) -> Result<Field<'_>> {
    let Some(ident) = &field.ident else {
        return Err(Error::new_spanned(field, NEEDS_NAMED_FIELDS));
    };
    let mut rename = None;
    for attribute in field.attrs.iter().filter(|attribute| is_ours(attribute)) {
        attribute.parse_nested_meta(|meta| {
            if !meta.path.is_ident("rename") {
                return Err(meta.error("unknown option: there is only `rename = \"...\"`"));
            }
            if rename.is_some() {
                return Err(meta.error("this field is renamed twice"));
            }
            let name: LitStr = meta.value()?.parse()?;
            rename = Some(name.value());
            Ok(())
        })?;
    }
    let name = rename.unwrap_or_else(|| ident.unraw().to_string());
    Ok(Field { name, ident, ty: &field.ty })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cannot_be_a_record_is_refused_with_the_reason() {
        let cases = [
            ("struct A(u8);", "named fields"),
            ("struct A;", "named fields"),
            ("enum A { B }", "named fields"),
            ("struct A<T> { a: T }", "no type or const parameters"),
            ("struct A<const N: usize> { a: [u8; N] }", "no type or const parameters"),
            (r#"struct A { a: u8, #[record(rename = "a")] b: u8 }"#, "named `a`"),
            (r#"struct A { #[record(rename = "b", rename = "c")] a: u8 }"#, "renamed twice"),
            ("struct A { #[record(skip)] a: u8 }", "unknown option"),
            (r#"#[record(rename = "b")] struct A { a: u8 }"#, "belongs on a field"),
        ];
        for (source, reason) in cases {
            let input = syn::parse_str(source).unwrap();
            let error = fields(&input).err().expect(source).to_string();
            assert!(error.contains(reason), "{source}: {error}");
        }
    }
}
