package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestQueues(t *testing.T) {
	v := mountedJobs(t)
	v.Refuse("echo data >$J/full; put cdmi_queue_type queue $J/full", 1, "Invalid argument")
	v.await("full", "org.cdmifs.queue_error", "cdmi_queue_type: invalid argument: only an empty file")
	v.Run(`queue $J/q; printf 'a\r\n\nb' >>$J/q; printf 'é\r\n' | LC_ALL=C.UTF-8 iconv -t UTF-16 >>$J/q; printf '\xef\xbb\xbfc\n' >>$J/q`)
	v.Refuse("echo x >$J/q", 1, notPermitted)

	one, other := open(t, v.Path("cdmi_jobs/q"), os.O_WRONLY), open(t, v.Path("cdmi_jobs/q"), os.O_WRONLY)
	for i, part := range []string{"on", "oth", "e\n", "er\n", strings.Repeat("/cut", 1024), strings.Repeat("x", 200<<10)} {
		writeAt(t, []*os.File{one, other}[i%2], []byte(part), 7)
	}
	_, err := other.WriteString(strings.Repeat("x", 200<<10))
	expectErr(t, "a line beyond the limit", err, unix.EFBIG)
	writeAt(t, other, []byte("its end\nnext\n"), 0)
	must(t, one.Close())
	must(t, other.Close())
	v.Kill()
	v.Mount()
	v.Expect("xargs <$J/q; stat -c %s $J/q; tail -c 5 $J/q", "a b é c one other next\n24\nnext")

	v.Expect("put cdmi_queue_dequeue 0-1 $J/q; put cdmi_queue_dequeue 0-1 $J/q; put cdmi_queue_dequeue 1 $J/q; get cdmi_queueValues $J/q", "3-6")
	v.Refuse("put cdmi_queue_dequeue 5-6 $J/q", 1, "Invalid argument")
	v.Expect("seq 50000 >>$J/q; put cdmi_queue_dequeue 20004 $J/q; cmp $J/q <(seq 20001 50000); cp $J/q copy; wc -l <copy; rm $J/q", "30000")
}

func TestEveryKindOfEvent(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`touch $J/q; put cdmi_scope_specification '[]' $J/q; put cdmi_results_specification '{"cdmi_event":"","objectName":""}' $J/q
		put cdmi_queue_type cdmi_notification_queue $J/q
		cd mnt; echo a >f; cat f; echo b >>f; put colour red f; mv f g; ln -s g l; cdmifs clone g h; mkdir d; rm g`)
	v.await("q", "cdmi_notification_status", "Current")
	v.Expect(`cut -d'"' -f4,8 $J/q | sed 's/cdmi_//;s/"/:/' | xargs`, "create_processing:f create_complete:f read:f modify_processing:f modify_complete:f "+
		"modify_complete:f rename:g create_complete:l reference:l create_complete:h copy:h create_complete:d/ delete:g")
	v.Refuse(`put cdmi_scope_specification '[{"objectName":"*"}]' $J/q`, 1, notPermitted)
	v.Expect("put cdmi_queue_dequeue all $J/q; setfattr -x user.cdmi_queue_type $J/q; touch mnt/unseen; sleep .1; cat $J/q", "")
}

func TestAQueryFeedsAJob(t *testing.T) {
	v := mountedJobs(t)
	v.largeTree("tree", 3)
	v.Run(`touch $J/q; put cdmi_queue_type cdmi_query_queue $J/q`)
	v.await("q", "cdmi_query_status", "Halted")
	v.Refuse(`put cdmi_scope_specification '[{"objectName":"like 7"}]' $J/q`, 1, "Invalid argument")
	v.Run(fmt.Sprintf(`put cdmi_scope_specification '[{"objectName":"=~ ^[0-9]*7$"},{"parentURI":"== /cdmi_objectid/%s/","metadata":{"cdmi_size":"#== 2"}}]' $J/q
		put cdmi_results_specification '{"parentURI":"","objectName":""}' $J/q; start job %s`, v.Run("get cdmi_objectID mnt/tree"), spec("delete", `"/cdmi_jobs/q"`)))
	v.await("q", "cdmi_query_status", "Current")
	v.Expect("cdmifs job wait --idle $J/job; find mnt -type f | wc -l", fmt.Sprint(1600-8*20-8))
}
