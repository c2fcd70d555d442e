//! The macro behind `#[derive(tautline::Record)]`.

mod generate;
mod parse;

use proc_macro::TokenStream;

/// Lets a struct with named fields be published, and read back with `to_record`.
///
/// ```ignore
/// #[derive(tautline::Record)]
/// struct Quote<'a> {
///     bid: f64,
///     ask: f64,
///     #[record(rename = "mic")]
///     venue: Option<&'a str>,
/// }
///
/// batch.update(&path, &quote)?;
/// let quote: Quote = update.value().to_record()?;
/// ```
///
/// A field is a `bool`, an integer of up to 64 bits, a float, a `Decimal`, a `SystemTime`, a
/// `Duration`, a `String` or `&str`, a `Vec<u8>` or `&[u8]`, or an `Option` or a fixed array of
/// these. The struct may have lifetimes, but no other parameters.
///
/// To everything else a record is a map. There `None` is null, and `[u8; N]` is bytes.
#[proc_macro_derive(Record, attributes(record))]
pub fn derive_record(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input as syn::DeriveInput);
    match parse::fields(&input) {
        Ok(fields) => generate::impls(&input, &fields).into(),
        Err(error) => error.into_compile_error().into(),
    }
}
