import gc
import threading

from cosim.opendss import context


def test_a_context_is_disposed_of_by_its_own_thread_and_not_by_the_collector(tmp_path, monkeypatch):
    engine, disposers = context.lib, []

    class Watched:
        def __getattr__(self, name):
            return getattr(engine, name)

        def ctx_Dispose(self, pointer):
            disposers.append(threading.current_thread())
            engine.ctx_Dispose(pointer)

    gc.collect()
    dss = context.new_context(tmp_path)
    dss.Text.Command("New Circuit.small")
    context.release(dss)
    del dss
    monkeypatch.setattr(context, "lib", Watched())
    collector = threading.Thread(target=gc.collect)
    collector.start()
    collector.join()
    assert not disposers

    context.release(context.new_context(tmp_path))
    assert disposers and set(disposers) == {threading.current_thread()}
