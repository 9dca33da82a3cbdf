package brand

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
)

const maxLogo = 256 << 10

// A Logo is an image that was read when the process started. The zero Logo is none.
type Logo struct {
	content   []byte
	mediaType string
}

// EnvDecode reads the file at a path. It also takes the text of an SVG image, which is what the setting's _FILE form
// gives it.
func (l *Logo) EnvDecode(text string) (err error) {
	text = strings.TrimSpace(text)
	content := []byte(text)
	switch {
	case text == "":
		return nil
	case strings.HasPrefix(text, "<"):
	case strings.Contains(text, "://"), strings.HasPrefix(text, "data:"):
		return errors.New("must be the path of an image file, and not a URL, because the portal loads nothing from another host")
	default:
		content, err = readLogo(text)
		if err != nil {
			return err
		}
	}
	if len(content) > maxLogo {
		return fmt.Errorf("the image is larger than %d KiB", maxLogo>>10)
	}
	mediaType := http.DetectContentType(content)
	if !slices.Contains([]string{"image/png", "image/jpeg", "image/gif", "image/webp"}, mediaType) {
		if !isSVG(content) {
			return errors.New(`the image must be PNG, JPEG, GIF, WebP, or well-formed SVG with xmlns="http://www.w3.org/2000/svg"`)
		}
		mediaType = "image/svg+xml"
	}
	l.content, l.mediaType = content, mediaType
	return nil
}

// Image returns the logo and its media type. The content is empty if there is no logo.
func (l Logo) Image() (content []byte, mediaType string) { return l.content, l.mediaType }

// readLogo reads at most one byte more than a logo may have. Its errors do not wrap their cause, because the settings
// report only the innermost error, which would lack the path.
func readLogo(path string) ([]byte, error) {
	// Opening a named pipe would wait for a writer.
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%.200q is not a file", path)
	}
	file, err := os.Open(path) //nolint:gosec // the operator names the file
	if err != nil {
		return nil, fmt.Errorf("cannot read the image: %.300s", err.Error())
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxLogo+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read the image: %.300s", err.Error())
	}
	return content, nil
}

// isSVG reports whether a browser would take content for an SVG image, which needs well-formed XML and the namespace.
func isSVG(content []byte) bool {
	decoder := xml.NewDecoder(bytes.NewReader(content))
	// Only the structure is checked, and that is the same in every encoding that extends ASCII.
	decoder.CharsetReader = func(_ string, text io.Reader) (io.Reader, error) { return text, nil }
	var root xml.Name
	for {
		token, err := decoder.Token()
		if err != nil {
			return errors.Is(err, io.EOF) && root == xml.Name{Space: "http://www.w3.org/2000/svg", Local: "svg"}
		}
		if element, ok := token.(xml.StartElement); ok && root.Local == "" {
			root = element.Name
		}
	}
}
