package main

import (
	"bytes"
	"crypto/x509"
	"math/big"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestACertificateMayHaveANegativeSerialNumber(t *testing.T) {
	t.Parallel()
	issued := testbed.NewAuthority(t, "ca").Issue("receiver", func(c *x509.Certificate) { c.SerialNumber = big.NewInt(0x7F123456) })
	// Go does not make such a certificate, so the serial number's sign is changed afterwards.
	certificate, err := x509.ParseCertificate(bytes.Replace(issued.Pair.Leaf.Raw, []byte("\x7F\x12\x34\x56"), []byte("\x8F\x12\x34\x56"), 1))
	require.NoError(t, err)
	assert.Negative(t, certificate.SerialNumber.Sign())
}
