package main

import (
	"fmt"
	"slices"

	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// authFlags are the flags for an endpoint's TLS and OAuth2 settings. The flags of each of the two replace it together.
type authFlags struct {
	certificateFile, keyFile, caFile string
	oauth2                           client.OAuth2
	clientSecret                     secretFlag
	noTLS, noOAuth2                  bool
}

func (f *authFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.certificateFile, "tls-certificate", "", "a PEM `file` with the client certificate; the --tls flags replace all TLS settings together")
	set.StringVar(&f.keyFile, "tls-key", "", "a PEM `file` with the certificate's private key; without it, the stored key is kept")
	set.StringVar(&f.caFile, "tls-ca", "", "a PEM `file` with the only certificate authorities to trust")
	set.BoolVar(&f.noTLS, "no-tls", false, "remove the client certificate and the certificate authorities")
	set.StringVar(&f.oauth2.TokenURL, "oauth2-token-url", "", "where to get a bearer token; the --oauth2 flags replace all OAuth2 settings together")
	set.StringVar(&f.oauth2.ClientID, "oauth2-client-id", "", "the OAuth2 client's id")
	f.clientSecret.register(set, "oauth2-client-secret", "the OAuth2 client's secret")
	set.StringSliceVar(&f.oauth2.Scopes, "oauth2-scopes", nil, "the scopes to ask for")
	set.StringVar(&f.oauth2.Audience, "oauth2-audience", "", "the audience to ask for")
	set.BoolVar(&f.noOAuth2, "no-oauth2", false, "stop using OAuth2")
}

// tlsSpec returns nil if no flag concerns TLS.
func (f *authFlags) tlsSpec(set *pflag.FlagSet) (*client.TLS, error) {
	var tls client.TLS
	for _, part := range []struct {
		flag, path string
		text       *string
	}{
		{flag: "tls-certificate", path: f.certificateFile, text: &tls.Certificate},
		{flag: "tls-key", path: f.keyFile, text: &tls.Key},
		{flag: "tls-ca", path: f.caFile, text: &tls.CA},
	} {
		if !set.Changed(part.flag) {
			continue
		}
		if f.noTLS {
			return nil, usagef("give --no-tls or --%s, not both", part.flag)
		}
		text, err := settings.ReadValue(part.path)
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", part.flag, err)
		}
		*part.text = text
	}
	if tls == (client.TLS{}) && !f.noTLS {
		return nil, nil
	}
	return &tls, nil
}

// oauth2Spec returns nil if no flag concerns OAuth2.
func (f *authFlags) oauth2Spec(set *pflag.FlagSet) (*client.OAuth2, error) {
	secret, err := f.clientSecret.value(set)
	isGiven := secret != nil || slices.ContainsFunc([]string{"oauth2-token-url", "oauth2-client-id", "oauth2-scopes", "oauth2-audience"}, set.Changed)
	switch {
	case err != nil || (!isGiven && !f.noOAuth2):
		return nil, err
	case isGiven && f.noOAuth2:
		return nil, usagef("give --no-oauth2 or the --oauth2 flags, not both")
	case isGiven && f.oauth2.TokenURL == "":
		return nil, usagef("--oauth2-token-url is required, since the --oauth2 flags replace all OAuth2 settings together")
	case secret != nil:
		f.oauth2.ClientSecret = *secret
	}
	return &f.oauth2, nil
}
