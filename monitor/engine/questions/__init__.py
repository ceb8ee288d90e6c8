"""The five questions that every call must answer before it can be judged, one to a module.

rule        Which rule applies to it?
instance    Which instance does it act on? `scope` says whose.
repeat      Is it a repeat of an earlier call?
success     Did it succeed?
conflicts   Who else wrote at the same time?
            `unlisted` and `touches` say what a write reaches beyond its own instance.

The proxy, `test` and `mock` all ask here, so that they cannot come to different answers.
"""
