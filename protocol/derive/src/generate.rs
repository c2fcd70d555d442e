//! Writes the impls. They only list the fields: the logic is in the protocol crate.

use crate::parse::Field;
use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{DeriveInput, GenericParam, Lifetime, LifetimeParam, parse_quote};

pub fn impls(input: &DeriveInput, fields: &[Field<'_>]) -> TokenStream {
    let ident = &input.ident;
    let statics = input.generics.lifetimes().map(|_| quote!('static));
    let describing = describing(input, fields);
    let encoding = encoding(input);
    let reading = reading(input, fields);
    quote! {
        const _: () = {
            #describing
            #encoding
            #reading
        };
        // Evaluating the layout checks the limits, even if the type is never used.
        const _: ::tautline::__derived::Layout =
            <#ident<#(#statics),*> as ::tautline::__derived::Fields>::LAYOUT;
    }
}

fn describing(input: &DeriveInput, fields: &[Field<'_>]) -> TokenStream {
    let ident = &input.ident;
    let (impl_generics, type_generics, where_clause) = input.generics.split_for_impl();
    let names: Vec<_> = fields.iter().map(|field| &field.name).collect();
    let idents: Vec<_> = fields.iter().map(|field| field.ident).collect();
    let types = fields.iter().map(|field| field.ty);
    let as_field: Vec<_> = types.map(|ty| quote!(<#ty as ::tautline::__derived::Field>)).collect();
    let outcome = outcome();
    quote! {
        #[automatically_derived]
        impl #impl_generics ::tautline::__derived::Fields for #ident #type_generics #where_clause {
            const LAYOUT: ::tautline::__derived::Layout =
                ::tautline::__derived::Layout::record(&[#((#names, #as_field::LAYOUT)),*]);

            #[inline(always)]
            fn local_shape() -> &'static ::tautline::__derived::LocalShape {
                static SHAPE: ::tautline::__derived::LocalShape =
                    ::tautline::__derived::LocalShape::new();
                &SHAPE
            }

            fn describe() -> ::std::vec::Vec<(&'static str, ::tautline::__derived::Kind)> {
                ::std::vec![#((#names, #as_field::kind())),*]
            }

            #[inline(always)]
            fn packed_field_bytes(&self) -> usize {
                0 #(+ #as_field::packed_bytes(&self.#idents))*
            }

            #[inline(always)]
            fn pack_fields(&self, __writer: &mut ::tautline::__derived::Writer<'_>) -> #outcome {
                #(#as_field::pack(&self.#idents, __writer)?;)*
                ::core::result::Result::Ok(())
            }

            fn put_entries(&self, __out: &mut ::std::vec::Vec<u8>) -> #outcome {
                #(
                    ::tautline::__derived::put_key(#names, __out)?;
                    #as_field::put_plain(&self.#idents, __out)?;
                )*
                ::core::result::Result::Ok(())
            }
        }
    }
}

fn encoding(input: &DeriveInput) -> TokenStream {
    let ident = &input.ident;
    let (impl_generics, type_generics, where_clause) = input.generics.split_for_impl();
    let outcome = outcome();
    quote! {
        #[automatically_derived]
        impl #impl_generics ::tautline::Encode for #ident #type_generics #where_clause {}

        #[automatically_derived]
        impl #impl_generics ::tautline::__derived::Put for #ident #type_generics #where_clause {
            #[inline(always)]
            fn put_after(
                &self,
                __prefix: ::tautline::__derived::Prefix,
                __out: &mut ::std::vec::Vec<u8>,
            ) -> #outcome {
                ::tautline::__derived::put_record(self, __prefix, __out)
            }

            #[inline]
            fn put(&self, __out: &mut ::std::vec::Vec<u8>) -> #outcome {
                ::tautline::__derived::put_map(self, __out)
            }
        }
    }
}

fn reading(input: &DeriveInput, fields: &[Field<'_>]) -> TokenStream {
    let ident = &input.ident;
    let (_, type_generics, where_clause) = input.generics.split_for_impl();
    let bytes: Lifetime = parse_quote!('__bytes);
    let mut generics = input.generics.clone();
    generics.params.push(GenericParam::Lifetime(outliving(&bytes, input, fields)));
    let (impl_generics, _, _) = generics.split_for_impl();

    let names = fields.iter().map(|field| &field.name);
    let idents: Vec<_> = fields.iter().map(|field| field.ident).collect();
    let types: Vec<_> = fields.iter().map(|field| field.ty).collect();
    // A struct expression evaluates its fields as they are written, which is in order of name.
    quote! {
        #[automatically_derived]
        impl #impl_generics ::tautline::Record<#bytes> for #ident #type_generics #where_clause {
            #[inline(always)]
            fn unpack_fields(__rest: &mut &#bytes [u8]) -> ::core::option::Option<Self> {
                ::core::option::Option::Some(Self {
                    #(#idents: <#types as ::tautline::__derived::ReadField<#bytes>>::unpack(__rest)?,)*
                })
            }

            fn read_fields(
                __map: &mut ::tautline::__derived::ByName<#bytes>,
            ) -> ::core::result::Result<Self, ::tautline::RecordError> {
                ::core::result::Result::Ok(Self { #(#idents: __map.field::<#types>(#names)?,)* })
            }
        }
    }
}

fn outcome() -> TokenStream {
    quote!(::core::result::Result<(), ::tautline::__derived::ValueError>)
}

/// Declares that the bytes outlive whatever the struct borrows. A struct with a `&'static str` can
/// thus be published, though hardly read.
fn outliving(bytes: &Lifetime, input: &DeriveInput, fields: &[Field<'_>]) -> LifetimeParam {
    let mut parameter = LifetimeParam::new(bytes.clone());
    parameter.bounds.extend(input.generics.lifetimes().map(|own| own.lifetime.clone()));
    if fields.iter().any(|field| mentions_static(field.ty.to_token_stream())) {
        parameter.bounds.push(parse_quote!('static));
    }
    parameter
}

fn mentions_static(tokens: TokenStream) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(ident) => ident == "static",
        TokenTree::Group(group) => mentions_static(group.stream()),
        _ => false,
    })
}
