package textfile_test

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestEverySpellingDecodesToTheSameText(t *testing.T) {
	t.Parallel()
	for name, raw := range testbed.Spellings(`{"é":"😀"}`) {
		text, err := textfile.Decode(raw)
		require.NoError(t, err, name)
		require.Equal(t, `{"é":"😀"}`, strings.TrimSpace(string(text)), name)
	}
}

func TestWhatDoesNotDecodeIsRefusedWithItsLine(t *testing.T) {
	t.Parallel()
	for raw, want := range map[string]string{
		"a\r\nb\rc\ncaf\xe9":          "line 4: the byte 0xE9 is not UTF-8",
		"\xff\xfea\x00\n\x00\x00\xd8": "line 2: a character is not valid UTF-16",
		"\xff\xfea\x00b":              "ends within a character",
	} {
		_, err := textfile.Decode([]byte(raw))
		require.ErrorContains(t, err, want)
	}
	_, err := textfile.Read(strings.NewReader(strings.Repeat("x", 1<<20+1)), 1<<20)
	require.ErrorContains(t, err, "larger than 1 MiB")
}

func FuzzDecode(f *testing.F) {
	for _, raw := range testbed.Spellings("{é😀}\n") {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if text, err := textfile.Decode(raw); err == nil {
			require.True(t, utf8.Valid(text))
		}
	})
}

func TestAFileThatIsTooLargeIsNotRead(t *testing.T) {
	t.Parallel()
	file, err := os.Create(filepath.Join(t.TempDir(), "large"))
	require.NoError(t, err)
	defer file.Close()
	require.NoError(t, file.Truncate(1<<20+1))
	_, err = textfile.ReadBytes(file, 1<<20)
	require.ErrorContains(t, err, "larger than 1 MiB")
	offset, err := file.Seek(1, io.SeekCurrent)
	require.NoError(t, err)
	require.EqualValues(t, 1, offset)

	rest, err := textfile.ReadBytes(file, 1<<20)
	require.NoError(t, err)
	require.Len(t, rest, 1<<20)
}
