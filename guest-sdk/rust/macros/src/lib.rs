//! The `function` and `job` attributes. Use them through `atoll-sdk`, which documents them.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, ItemFn, Signature};

#[proc_macro_attribute]
pub fn function(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    export(options.into(), item, &quote!(Function), "a function takes `&Tx`")
}

#[proc_macro_attribute]
pub fn job(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    export(options.into(), item, &quote!(Job), "a job takes `&Job`")
}

fn export(
    options: TokenStream,
    item: proc_macro::TokenStream,
    kind: &TokenStream,
    usage: &str,
) -> proc_macro::TokenStream {
    let function = syn::parse_macro_input!(item as ItemFn);
    let entry =
        register(options, &function.sig, kind, usage).unwrap_or_else(Error::into_compile_error);
    quote!(#function #entry).into()
}

fn register(
    options: TokenStream,
    signature: &Signature,
    kind: &TokenStream,
    usage: &str,
) -> syn::Result<TokenStream> {
    let ident = &signature.ident;
    let name = ident.unraw().to_string();
    if !options.is_empty() {
        return Err(Error::new_spanned(options, "this attribute takes no options"));
    }
    if let Some(token) = signature.asyncness {
        return Err(Error::new_spanned(token, "remove `async`: calls to the host simply block"));
    }
    if !name.is_ascii() || name.len() > 64 {
        return Err(Error::new_spanned(ident, "use a name of at most 64 ASCII characters"));
    }
    // The spans make a type that does not fit show up at the user's own parameter or result.
    let argument = match signature.inputs.len() {
        1 => None,
        2 => Some(quote_spanned! { signature.inputs[1].span() =>
            ::atoll_sdk::Argument::decode(__payload)?
        }),
        _ => {
            let message = format!("{usage} and at most one argument; put several in a struct");
            return Err(Error::new(signature.paren_token.span.join(), message));
        }
    };
    let reply = quote_spanned! { signature.output.span() =>
        ::atoll_sdk::Reply::encode(#ident(__context, #argument)?, __format)
    };
    Ok(quote! {
        ::atoll_sdk::__private::submit! {
            ::atoll_sdk::__private::Export {
                name: #name,
                run: ::atoll_sdk::__private::Run::#kind(|__context, __payload| {
                    let __format = __payload.format;
                    #reply
                }),
            }
        }
    })
}
