//! The enrolment token: all that a gateway needs to find, trust and join its ingester.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

use crate::seal::PublicKey;
pub use crate::wire::Token;

const PREFIX: &str = "gapless1_";

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TokenError {
    #[error(
        "this is not an enrolment token: those begin with {PREFIX} and come from `cloud-ingest token create`"
    )]
    NotAToken,
    #[error("the token is cut short or mistyped; copy it again, whole")]
    Damaged,
}

impl Token {
    pub fn to_text(&self) -> String {
        let mut bytes = self.encode_to_vec();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }

    /// White space is ignored, since mail and terminals fold long lines; so is an editor's byte order mark.
    pub fn from_text(text: &str) -> Result<Self, TokenError> {
        let text: String = text.chars().filter(|c| !c.is_whitespace() && *c != '\u{feff}').collect();
        let coded = text.strip_prefix(PREFIX).ok_or(TokenError::NotAToken)?;
        let bytes = URL_SAFE_NO_PAD.decode(coded).map_err(|_| TokenError::Damaged)?;
        bytes
            .split_last_chunk()
            .filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum))
            .and_then(|(body, _)| Self::decode(body).ok())
            .filter(|token| token.server_key.len() == size_of::<PublicKey>())
            .ok_or(TokenError::Damaged)
    }

    pub fn server_public_key(&self) -> PublicKey {
        self.server_key.as_slice().try_into().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_folding_but_not_cutting() {
        let token =
            Token { secret: vec![1; 16], server_key: vec![2; 32], tenant: "acme".into(), ..Token::default() };
        let text = token.to_text();
        assert_eq!(Token::from_text(&format!("\u{feff}{}\r\n {}\n", &text[..30], &text[30..])), Ok(token));
        for length in PREFIX.len()..text.len() {
            assert_eq!(Token::from_text(&text[..length]), Err(TokenError::Damaged));
        }
        assert_eq!(Token::from_text("hunter2"), Err(TokenError::NotAToken));
    }
}
