package portal

import (
	"crypto/sha256"
	"fmt"
)

// A look is the operator's brand, as the layout needs it.
type look struct {
	Name string
	// Logo and Stylesheet are URLs. Each is empty if the operator has not set it.
	Logo, Stylesheet string
}

func (p *Portal) newLook() look {
	address := func(path string, content []byte) string {
		if len(content) == 0 {
			return ""
		}
		return fmt.Sprintf("%s%s?v=%.6x", p.base, path, sha256.Sum256(content))
	}
	brand := p.Config.Brand
	logo, _ := brand.Logo.Image()
	return look{Name: brand.Name.String(), Logo: address("/logo", logo), Stylesheet: address("/brand.css", brand.Color.Stylesheet())}
}

func (p *Portal) serveLogo(v *visit) error {
	// An SVG image that is opened as a page could otherwise act with the visitor's session.
	v.w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'; sandbox")
	content, mediaType := p.Config.Brand.Logo.Image()
	return serveSetting(v, content, mediaType)
}

func (p *Portal) serveColors(v *visit) error {
	return serveSetting(v, p.Config.Brand.Color.Stylesheet(), "text/css; charset=utf-8")
}

// serveSetting sends a file that is made from a setting. While replicas restart with a new setting, an old one can be
// asked for the new file's URL, so browsers may keep the file only briefly.
func serveSetting(v *visit, content []byte, mediaType string) error {
	if len(content) == 0 {
		return errNoPage
	}
	v.w.Header().Set("Content-Type", mediaType)
	v.w.Header().Set("Cache-Control", "max-age=300")
	_, _ = v.w.Write(content) // a write fails only if the browser has disconnected
	return nil
}
