package settings

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

// A Size is a number of bytes, -1 for no limit, or 0 if it is not set.
type Size int64

var sizeText = regexp.MustCompile(`^\+?(\d{1,40}(?:\.\d{1,20})?)\s*(?:([kmgt])(i?))?(?:b|bytes?)?$`)

// EnvDecode implements envconfig.Decoder. As in Kubernetes, a unit with an i counts in 1,024s and one without it in
// 1,000s, so 2Gi is more than 2GB.
func (s *Size) EnvDecode(text string) error {
	text = strings.TrimSpace(text)
	lower := strings.ToLower(text)
	switch lower {
	case "":
		return nil
	case "-1", "unlimited":
		*s = -1
		return nil
	}
	bytes := countBytes(lower)
	if bytes < 1 {
		return fmt.Errorf("%.40q is not a size such as 500MiB, 20GB or unlimited", text)
	}
	*s = Size(bytes)
	return nil
}

// countBytes returns 0 for a text that is not a size, or is too large.
func countBytes(text string) int64 {
	parts := sizeText.FindStringSubmatch(text)
	if parts == nil {
		return 0
	}
	number, unit, step := parts[1], parts[2], big.NewRat(1000, 1)
	if parts[3] != "" {
		step = big.NewRat(1024, 1)
	}
	size, isNumber := new(big.Rat).SetString(number)
	if !isNumber || (unit == "" && !size.IsInt()) {
		return 0
	}
	for range strings.Index(" kmgt", unit) {
		size.Mul(size, step)
	}
	whole := new(big.Int).Quo(size.Num(), size.Denom())
	if !whole.IsInt64() {
		return 0
	}
	return whole.Int64()
}
