package jobfile

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"cdmifs/internal/cdmi"
)

// SubmitClone starts a job that copies src to dst, or into it if it is a directory.
func SubmitClone(src, dst string) (*Job, error) {
	info, err := os.Lstat(src)
	if err != nil {
		return nil, err
	}
	above, name := src, ""
	if info.Mode()&os.ModeSymlink != 0 { // the link itself is copied
		above, name = filepath.Dir(src), filepath.Base(src)
	}
	container, from, err := Locate(above)
	other, to, dstErr := Locate(dst)
	switch from = path.Join(from, name); {
	case err != nil || dstErr != nil:
		return nil, errors.Join(err, dstErr)
	case container != other:
		return nil, fmt.Errorf("%q and %q are in different volumes; use cp -a", src, dst)
	case !utf8.ValidString(from + to):
		return nil, errors.New("a job cannot name a path that is not UTF-8, though the tree may hold such names; use cp -a")
	}
	if info, err := os.Stat(dst); err == nil && info.IsDir() {
		to = strings.TrimSuffix(to, "/") + "/"
	}
	return container.Submit("", "clone", cdmi.Encode(cdmi.Metadata{
		"cdmi_job_action":        cdmi.Encode("org.cdmifs.clone"),
		"cdmi_job_action_params": cdmi.Encode(map[string]string{"destination": to}),
		"cdmi_job_target":        cdmi.Encode([]string{from}),
		"cdmi_job_autodelete":    cdmi.Encode("0"),
	}), Start)
}
